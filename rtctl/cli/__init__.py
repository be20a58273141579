"""The command line: one small module per command. Each imports what it needs only when it runs."""

import atexit
import gc
import os
import signal
import sys
from importlib import import_module
from typing import Annotated

import typer

from rtctl._version import __version__
from rtctl.cli.common import BAD_INPUT, say
from rtctl.errors import RtctlError

_COMMANDS = "init check run show plot export replay recover scope set stop identify design sensitivity"
_COMMANDS += " sweep tune plant doctor"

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


def _version(asked: bool) -> None:
    if asked:
        print(f"rtctl {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Real-time control of a laboratory motion rig.

    Example: rtctl init lab && cd lab && rtctl run configs/chirp_chosm.yaml
    """


def main() -> None:
    # Our matrices are tiny, and idle BLAS threads spin on the cores that the loop needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing numba makes a great many objects that live to the end; searching them for garbage is wasted.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="rtctl")
    except RtctlError as error:
        say(str(error), style="red")
        sys.exit(BAD_INPUT)
    except MemoryError:
        say("there is not enough memory for this: use a shorter run or record", style="red")
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
