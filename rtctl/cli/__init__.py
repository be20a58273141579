"""The command line: one small module per command. Each imports what it needs only when it runs."""

import os
import sys

from rtctl import stopping
from rtctl.lazy import collect_seldom, on_first_use

__getattr__ = on_first_use(__name__, {"app": "commands"})
_INTERRUPTED = 130  # 128 + SIGINT


def main() -> None:
    try:
        _begin()
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)


def _begin() -> None:
    """What cannot wait for typer and numba comes first: an emergency stop, and letting a run be cancelled."""
    # Our matrices are tiny, and idle BLAS threads spin on the cores that the loop needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    words = sys.argv[1:]
    if sys.platform == "linux" and words[:1] == ["stop"] and "--now" in words:
        others = " ".join(word for word in words[1:] if word != "--now").replace(
            "--run=", "--run ", 1
        )
        if not others or (others.startswith("--run ") and " -" not in others):
            _dispatch(stopping.ask_runs(stopping.ABORT, others.removeprefix("--run ") or None))
    elif words[:1] == ["run"] and "--fast" not in words:
        # Any word might turn out to be the experiment or the log.
        files = [word.rpartition("/")[2] for word in words[1:]]
        stems = [
            file.rpartition(".")[0] for file in files if file.lower().endswith((".yaml", ".yml"))
        ]
        with stopping.Ticket(stems[0] if stems else "a run", aliases=[*words[1:], *files, *stems]):
            from rtctl.launching import ahead_of_need

            with ahead_of_need():
                _dispatch([])
    _dispatch([])


def _dispatch(stopped: list[stopping.RunFile]) -> None:
    """Ends the process. `stopped` are the runs that an emergency stop has reached already."""
    import atexit
    import gc
    from contextlib import ExitStack

    from rtctl.cli.commands import app
    from rtctl.cli.common import BAD_INPUT, say, say_when_compiling
    from rtctl.cli.user_code import announced
    from rtctl.errors import RtctlError
    from rtctl.paths import refusing_bad_paths

    collect_seldom()
    atexit.register(gc.freeze)
    say_when_compiling()
    try:
        with ExitStack() as stack:
            # A run is expected to run its code, and its errors may come after something was energised.
            if next((word for word in sys.argv[1:] if not word.startswith("-")), None) != "run":
                stack.enter_context(announced())
                stack.enter_context(refusing_bad_paths())
            app(prog_name="rtctl", obj=stopped)
    except RtctlError as error:
        say(str(error), style="red")
        sys.exit(BAD_INPUT)
    except MemoryError:
        say("there is not enough memory for this: use a shorter run or record", style="red")
        sys.exit(BAD_INPUT)
