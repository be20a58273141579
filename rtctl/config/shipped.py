"""The experiment and rig files that come with rtctl."""

from pathlib import Path

from rtctl.errors import InputError
from rtctl.paths import usable


def shipped() -> Path:
    """Their folder, in an installed wheel or in a checkout."""
    package = Path(__file__).parent.parent
    return package / "_configs" if (package / "_configs").is_dir() else package.parent / "configs"


def copy_configs(folder: Path) -> tuple[int, int]:
    """Gives how many files were copied, and how many existed and were kept."""
    usable(folder, "written")
    copied = kept = 0
    for source in sorted(path for path in shipped().rglob("*") if path.suffix in (".yaml", ".py", ".csv")):
        target = folder / "configs" / source.relative_to(shipped())
        try:
            if target.exists():
                kept += 1
                continue
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(source.read_bytes())
        except OSError as error:
            raise InputError(f"{target}: cannot be written ({error.strerror}): choose another folder") from None
        copied += 1
    return copied, kept
