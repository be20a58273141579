from rtctl.cli import common


def recover(log: common.LogArgument, as_json: common.JsonOption = False) -> None:
    """Complete the log of a killed run.

    Do it before restarting the PC: the run's last moments are still in shared memory.

    Example: rtctl recover runs/2026-01-31_101500_chirp_chosm.h5
    """
    from rtctl.runner.recovery import recover
    from rtctl.runner.result import summarise
    from rtctl.views.summary import summary_table

    summary = summarise(recover(log))
    common.answer(summary_table(summary), summary, as_json)
