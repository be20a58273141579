"""Finds out why Qt cannot open the scope's window: no display, or missing system libraries."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

DISPLAY_HINT = "check DISPLAY" if sys.platform == "linux" else "start it on the PC's desktop"

_DISPLAY_VARIABLES = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")


def has_display() -> bool:
    if sys.platform != "linux":
        return True
    return any(os.environ.get(name) for name in _DISPLAY_VARIABLES)


def missing_qt_libraries(qt_folder: Path) -> list[str]:
    """Returns the absent libraries that Qt's widgets, and its plug-in for this display, link to."""
    default_plugin = "xcb" if os.environ.get("DISPLAY") else "wayland"
    plugin = os.environ.get("QT_QPA_PLATFORM") or default_plugin
    files = list(qt_folder.glob("lib/libQt6Widgets.so*"))
    files += [path for path in qt_folder.glob("plugins/platforms/*.so") if plugin in path.name]
    if not files or not shutil.which("ldd"):
        return []
    ldd = subprocess.run(["ldd", *files], capture_output=True, text=True, errors="replace")
    return sorted(set(re.findall(r"(\S+) => not found", ldd.stdout)))


def install_hint(libraries: list[str]) -> str:
    """Returns how a user installs these libraries."""
    packages = dict.fromkeys(_debian_package(library) for library in libraries)
    return f"on Debian or Ubuntu, `sudo apt install {' '.join(packages)}`"


def _debian_package(library: str) -> str:
    """Applies Debian's naming rule: libEGL.so.1 is in libegl1, and libX11.so.6 in libx11-6."""
    name, _, version = library.lower().partition(".so.")
    if name.endswith("-2.0"):  # GLib's libraries share one package
        return "libglib2.0-0"
    if name[-1].isdigit():
        return f"{name}-{version}"
    return f"{name}{version}"
