"""The card's part of `rtctl doctor`."""

from collections.abc import Generator, Iterator
from contextlib import closing

from nidaqmx.system import System

from rtctl.contract import Finding, RigError
from rtctl_cards import trial
from rtctl_cards.loop_back import LoopBack
from rtctl_cards.pinout import Kind, Pinout
from rtctl_nidaq import capabilities, library, messages, power_up
from rtctl_nidaq.card import Card
from rtctl_nidaq.lines import lines_of
from rtctl_nidaq.options import NidaqOptions

_TURNING = 3.0  # s for which encoders are watched, so that there is time to move them


def survey() -> Iterator[Finding]:
    yield Finding("NI driver", "ok", f"NI-DAQmx {library.load()}")
    with library.translated("listing the devices"):
        devices = list(System.local().devices)
        for device in devices:
            modes = (
                "hardware or on_demand"
                if capabilities.has_single_point(device)
                else "on_demand only"
            )
            label = ", SIMULATED" if device.is_simulated else ""
            yield Finding(
                "NI device", "ok", f"{device.name}: {device.product_type}{label}; timing: {modes}"
            )
    if not devices:
        yield Finding("NI device", "note", "none found", messages.NOT_LISTED)


def examine(options: NidaqOptions, pinout: Pinout) -> Iterator[Finding]:
    """Starts the inputs alone. Each check that fails leaves the others to be made."""
    library.load()
    with library.translated("finding the card"):
        label = "SIMULATED " if capabilities.find_device(pinout.inputs[0]).is_simulated else ""
    suits = yield from _checked("card", "asking the card", _suitability(options, pinout))
    ticked = False
    if suits:
        ticked = yield from _checked("ticks", "ticking the inputs", _ticks(options, pinout, label))
    if not ticked:  # the volts are needed all the same, to calibrate
        on_demand = options.model_copy(update={"timing": "on_demand"})
        with library.translated("reading the sensor"), closing(Card(on_demand, pinout)) as card:
            card.open_inputs()
            yield from trial.readings(pinout, card.try_out(), label)
    if suits or (options.watchdog is None and pinout.enable is None):
        yield from _checked("watchdog", "driver.watchdog", _watchdog(options, pinout))


def _checked(topic: str, doing: str, findings: Iterator[Finding]) -> Generator[Finding, None, bool]:
    """Turns a refusal into a finding, and says whether there was none."""
    try:
        with library.translated(doing):
            yield from findings
    except RigError as error:
        yield Finding(topic, "problem", str(error))
        return False
    return True


def _suitability(options: NidaqOptions, pinout: Pinout) -> Iterator[Finding]:
    capabilities.check(options, pinout)
    yield Finding("card", "ok", "has the channels, ranges and timing that the rig file asks for")
    yield from capabilities.coarser_ranges(pinout)
    yield from map(trial.output_finding, pinout.outputs)
    yield from power_up.findings(lines_of(options, pinout))


def _ticks(options: NidaqOptions, pinout: Pinout, label: str) -> Iterator[Finding]:
    ticks = round(_TURNING * pinout.setup.rate) if pinout.reading(Kind.COUNTER) else trial.TICKS
    with closing(Card(options, pinout)) as card:
        card.open_inputs()
        found = card.try_out([None] * ticks)
    reading = trial.check_rate(found, card.rate)
    clock = "the card's clock" if options.clocked else "the PC's clock"
    yield Finding(
        "ticks",
        "ok",
        f"{label}{ticks} of the inputs on {clock}; reading takes {1e6 * reading:.1f} µs",
    )
    yield from _refusals(card)
    yield from trial.readings(pinout, found, label)


def _refusals(card: Card) -> Iterator[Finding]:
    if refused := ", ".join(dict.fromkeys(card.refused)):
        yield Finding("settings", "note", f"rtctl does without what the card refuses: {refused}")


def _watchdog(options: NidaqOptions, pinout: Pinout) -> Iterator[Finding]:
    with closing(Card(options, pinout)) as card:
        if card.watchdog and not card.watchdog.is_missing():
            card.watchdog.verify()
            text = f"{card.watchdog.timeout:g} s: the card accepts it; only a `kill -9` on the bench shows that it works"
            yield Finding("watchdog", "ok", text)
            return
    if options.watchdog:
        mend = "remove driver.watchdog.armed"
    elif pinout.enable:
        mend = (
            "keep the amplifier's switch within reach, or put the enable line on an X Series card"
        )
    else:
        mend = "wire a digital line to the amplifier's enable input, and set driver.watchdog"
    yield Finding("watchdog", "warning", "none: if the PC dies, the coil keeps its voltage", mend)


def loop_back(options: NidaqOptions, pinout: Pinout) -> Iterator[Finding]:
    library.load()
    test = LoopBack(pinout)
    with library.translated("the loop-back test"), closing(Card(options, pinout)) as card:
        label = (
            "SIMULATED "
            if any(device.is_simulated for device in capabilities.check(options, pinout))
            else ""
        )
        card.open()
        try:
            found = card.try_out(test.commands())
        finally:
            card.go_safe()
    yield from _refusals(card)
    yield from test.findings(found, label)
