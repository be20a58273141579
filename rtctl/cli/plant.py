import math
from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common


def plant(
    rig: Annotated[
        Path | None,
        typer.Option(
            "--rig", metavar="FILE", help="A rig whose driver is hil. Else the shipped one."
        ),
    ] = None,
    overrides: common.SetOption = None,
    record: Annotated[
        Path | None,
        typer.Option(
            "-o", "--output", metavar="FILE", help="Record what reaches the pins, as HDF5."
        ),
    ] = None,
    rate: common.RateOption = "5 kHz",
    duration: Annotated[
        str | None, typer.Option(metavar="TIME", help="End after this long. Else on Ctrl-C.")
    ] = None,
) -> None:
    """Run the simulated plant as a process of its own, for HIL tests.

    Example: rtctl plant --rig configs/rigs/hil.yaml -o pins.h5
    """
    from rtctl.config.loading import load_rig
    from rtctl.config.shipped import shipped
    from rtctl.paths import usable

    if record is not None:
        usable(record, "written")
    hertz = common.rate_value(rate)
    limit = math.inf if duration is None else common.flag_value("--duration", duration, "s")
    driver = load_rig(rig or shipped() / "rigs/hil.yaml", hertz, overrides).driver(hertz)
    driver.serve_plant(
        record, lambda: common.say("the SIMULATED plant is running; Ctrl-C ends it"), limit
    )
