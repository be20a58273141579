"""The NI driver's part of `rtctl doctor`. Only `loop_back` drives an output."""

from collections.abc import Generator, Iterator
from contextlib import closing

from nidaqmx.system import Device, System

from rtctl.contract import Finding, RigError
from rtctl_cards import dry_run, findings
from rtctl_cards.loop_back import LoopBack
from rtctl_cards.pinout import Kind, Pinout
from rtctl_nidaq import capabilities, library, status_codes
from rtctl_nidaq.card import Card
from rtctl_nidaq.lines import make_lines, power_up_findings
from rtctl_nidaq.options import NidaqOptions

_ENCODER_WATCH_TIME = 3.0  # s for which encoders are read, so that the user has time to move them


def survey() -> Iterator[Finding]:
    """Reports the version of NI's driver, and each device that it finds."""
    yield Finding("NI driver", "ok", f"NI-DAQmx {library.load()}")
    with library.translate_errors("listing the devices"):
        devices = list(System.local().devices)
        for device in devices:
            yield _device_finding(device)
    if not devices:
        yield Finding("NI device", "note", "none found", status_codes.NO_DEVICE_REMEDY)


def examine(options: NidaqOptions, pinout: Pinout) -> Iterator[Finding]:
    """Checks the card against the rig file, and reads the inputs even if that check fails."""
    library.load()
    with library.translate_errors("finding the card"):
        device = capabilities.find_device(pinout.inputs[0])
        label = findings.simulation_label(device.is_simulated)

    is_suitable = yield from _run_check("card", "asking the card", _card_findings(options, pinout))
    has_read_inputs = False
    if is_suitable:
        tick_findings = _tick_findings(options, pinout, label)
        has_read_inputs = yield from _run_check("ticks", "ticking the inputs", tick_findings)
    if not has_read_inputs:  # the user needs the volts all the same, to calibrate the sensor
        yield from _on_demand_findings(options, pinout, label)

    has_no_watchdog = options.watchdog is None and pinout.enable is None
    if is_suitable or has_no_watchdog:
        yield from _run_check("watchdog", "driver.watchdog", _watchdog_findings(options, pinout))


def loop_back(options: NidaqOptions, pinout: Pinout) -> Iterator[Finding]:
    """Runs the loop-back test, and ends with safe outputs."""
    library.load()
    test = LoopBack(pinout)
    with library.translate_errors("the loop-back test"), closing(Card(options, pinout)) as card:
        devices = capabilities.check(options, pinout)
        label = findings.simulation_label(any(device.is_simulated for device in devices))
        card.open()
        try:
            record = card.make_dry_run(test.commands())
        finally:
            card.go_safe()
    yield from _refused_setting_findings(card)
    yield from test.findings(record, label, writes_at_once=not options.is_clocked)


def _run_check(
    topic: str, context: str, check: Iterator[Finding]
) -> Generator[Finding, None, bool]:
    """Yields a check's findings, and its error as one more. Returns whether it had no error."""
    try:
        with library.translate_errors(context):
            yield from check
    except RigError as error:
        yield Finding(topic, "problem", str(error))
        return False
    return True


def _device_finding(device: Device) -> Finding:
    timings = "on_demand only"
    if capabilities.has_hardware_timing(device):
        timings = "hardware or on_demand"
    label = ", SIMULATED" if device.is_simulated else ""
    text = f"{device.name}: {device.product_type}{label}; timing: {timings}"
    return Finding("NI device", "ok", text)


def _card_findings(options: NidaqOptions, pinout: Pinout) -> Iterator[Finding]:
    capabilities.check(options, pinout)
    yield Finding("card", "ok", "has the channels, ranges and timing that the rig file asks for")
    yield from capabilities.range_findings(pinout)
    yield from map(findings.output_finding, pinout.outputs)
    yield from power_up_findings(make_lines(options, pinout))


def _tick_findings(options: NidaqOptions, pinout: Pinout, label: str) -> Iterator[Finding]:
    """Reads the inputs with the rig file's timing, and checks that the calls fit the period."""
    tick_count = dry_run.DEFAULT_TICKS
    if pinout.inputs_of(Kind.COUNTER):
        tick_count = round(_ENCODER_WATCH_TIME * pinout.setup.rate)
    with closing(Card(options, pinout)) as card:
        card.open_inputs()
        record = card.make_dry_run([None] * tick_count)
    call_time = dry_run.check_rate(record, card.rate)
    clock = "the card's clock" if options.is_clocked else "the PC's clock"
    text = f"{label}{tick_count} of the inputs on {clock}; reading takes {1e6 * call_time:.1f} µs"
    yield Finding("ticks", "ok", text)
    yield from _refused_setting_findings(card)
    yield from findings.input_findings(pinout, record, label)


def _on_demand_findings(options: NidaqOptions, pinout: Pinout, label: str) -> Iterator[Finding]:
    """Reads the inputs without the card's clock, which works even where that does not."""
    on_demand = options.model_copy(update={"timing": "on_demand"})
    with library.translate_errors("reading the sensor"), closing(Card(on_demand, pinout)) as card:
        card.open_inputs()
        yield from findings.input_findings(pinout, card.make_dry_run(), label)


def _refused_setting_findings(card: Card) -> Iterator[Finding]:
    if card.refused_settings:
        text = f"rtctl does without what the card refuses: {card.refused_settings}"
        yield Finding("settings", "note", text)


def _watchdog_findings(options: NidaqOptions, pinout: Pinout) -> Iterator[Finding]:
    with closing(Card(options, pinout)) as card:
        if card.watchdog and not card.watchdog.is_skipped():
            card.watchdog.verify()
            text = (
                f"{card.watchdog.timeout:g} s: the card accepts it; "
                "only killing a run on the bench shows that it works"
            )
            yield Finding("watchdog", "ok", text)
            return
    if options.watchdog:
        remedy = "remove driver.watchdog.armed"
    elif pinout.enable:
        remedy = (
            "keep the amplifier's switch within reach, or put the enable line on an X Series card"
        )
    else:
        remedy = "wire a digital line to the amplifier's enable input, and set driver.watchdog"
    yield Finding("watchdog", "warning", "none: if the PC dies, the coil keeps its voltage", remedy)
