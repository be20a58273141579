from rtctl.cli import common


def show(
    log: common.LogArgument,
    start: common.FromOption = None,
    end: common.ToOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Summarise a log.

    Example: rtctl show run.h5 --from "15 s"
    """
    from rtctl.runner.result import summarise
    from rtctl.views.summary import summary_table

    summary = summarise(common.read_log(log), common.time_span(start, end))
    common.answer(summary_table(summary), summary, as_json)
