"""The commands, gathered for typer."""

from importlib import import_module
from typing import Annotated, get_args

import typer

from rtctl._version import __version__

_COMMANDS = (
    "init check run show plot export replay recover scope set stop safe identify design sensitivity"
)
_COMMANDS += " sweep tune autotune learn plant doctor"

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

for _name in _COMMANDS.split():
    _command = getattr(import_module(f"rtctl.cli.{_name}"), _name)
    if isinstance(_command, typer.Typer):
        app.add_typer(_command, name=_name)
    else:
        app.command()(_command)


def _leave_paths_to_rtctl(group: typer.Typer) -> None:
    """Typer would refuse an unreadable file with the command's usage, and no mend."""
    for command in group.registered_commands:
        for annotation in command.callback.__annotations__.values():
            for note in get_args(annotation):
                if isinstance(note, typer.models.ParameterInfo):
                    note.readable = False
    for inner in group.registered_groups:
        assert inner.typer_instance is not None
        _leave_paths_to_rtctl(inner.typer_instance)


_leave_paths_to_rtctl(app)


def _version(asked: bool) -> None:
    if asked:
        print(f"rtctl {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    """Real-time control of a laboratory motion rig.

    Example: rtctl init lab && cd lab && rtctl run configs/chirp_chosm.yaml
    """
