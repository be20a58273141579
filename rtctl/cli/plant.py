"""The command `rtctl plant`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import options, printing


def plant(
    rig: Annotated[
        Path | None,
        typer.Option(
            "--rig",
            metavar="FILE",
            help="A rig file whose driver is hil. Default: the shipped rigs/hil.yaml.",
        ),
    ] = None,
    overrides: options.SetOption = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "-o",
            "--output",
            metavar="FILE",
            help="Record what reaches the simulated pins in this HDF5 file.",
        ),
    ] = None,
    rate: options.RateOption = "5 kHz",
    duration: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="End after this long. A bare number is in s. Default: run until Ctrl-C.",
        ),
    ] = None,
) -> None:
    """Run the simulated plant as a process of its own, for HIL tests.

    In a hardware-in-the-loop (HIL) test, this process stands in for the rig. Start it first, and
    then run an experiment with the same rig file from another terminal.

    Example: rtctl plant --rig configs/rigs/hil.yaml -o pins.h5
    """
    from rtctl.config.loading import load_rig
    from rtctl.config.shipped import shipped
    from rtctl.paths import check_path

    if output is not None:
        check_path(output, "written")  # refuses an impossible name before the plant starts
    rate_hz = options.parse_rate(rate)
    seconds = math.inf
    if duration is not None:
        seconds = options.parse_option("--duration", duration, "s")
    rig_file = rig or shipped() / "rigs/hil.yaml"
    driver = load_rig(rig_file, rate_hz, overrides).driver(rate_hz)
    driver.serve_plant(output, _announce_start, seconds)


def _announce_start() -> None:
    printing.print_message("the SIMULATED plant is running; Ctrl-C ends it")
