"""Which pin of a card serves which axis or channel."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from rtctl.contract import AxisSetup, ChannelSetup, Converters, FieldError, RigError, Setup
from rtctl_cards.calibration import Calibration
from rtctl_cards.options import LINE

NONE = -1  # in place of a number
_RANGE_TOLERANCE = (
    1e-9  # V: Comedi works its ranges out from microvolts, and some come out a last bit short
)
_AS_IT_IS = Calibration.model_construct(gain=1.0, offset=0.0)


class Kind(IntEnum):
    ANALOG = 0
    COUNTER = 1
    LINE = 2


def spans(outer: tuple[float, float], inner: tuple[float, float]) -> bool:
    """Whether one range of volts holds the other."""
    return outer[0] - _RANGE_TOLERANCE <= inner[0] and inner[1] <= outer[1] + _RANGE_TOLERANCE


@dataclass(frozen=True)
class Pin:
    prefix: str  # of its keys, under `driver`
    side: str  # input or output
    written: str
    default_device: str
    options: Any = None
    owner: Any = None  # an `AxisSetup` or a `ChannelSetup`
    axis: int = NONE  # its place in the frame
    channel: int = NONE

    @property
    def key(self) -> str:
        return self.prefix + self.side

    @property
    def name(self) -> str:
        return re.findall(rf"(?:{LINE}|[a-z]+\d+)$", self.written)[0]  # type: ignore[no-any-return]

    @property
    def device(self) -> str:
        return self.written.removesuffix(self.name).removesuffix("/") or self.default_device

    def __str__(self) -> str:
        return f"{self.device}/{self.name}"

    @property
    def kind(self) -> Kind:
        return {"a": Kind.ANALOG, "c": Kind.COUNTER, "p": Kind.LINE}[self.name[0]]

    @property
    def numbers(self) -> list[int]:
        """A line has its port's and its own."""
        return [int(number) for number in re.findall(r"\d+", self.name)]

    @property
    def terminal(self) -> str:
        """Its name in the one spelling that all of its spellings share: `ao1` for `AO01`."""
        return re.sub(r"\d+", lambda digits: str(int(digits[0])), self.name)

    @property
    def inverted(self) -> bool:
        return getattr(self.options, "inverted", False)

    @property
    def range(self) -> tuple[float, float]:
        return getattr(self.options, f"{self.side}_range")  # type: ignore[no-any-return]

    @property
    def step(self) -> float:
        """Of its converter, in volts."""
        return float(
            (self.range[1] - self.range[0]) / 2.0 ** getattr(self.options, f"{self.side}_bits")
        )

    def narrowest(self, offered: Sequence[tuple[float, float]], card: str) -> tuple[float, float]:
        """Of a card's ranges, the one that it takes for this pin."""
        if spanning := [
            (bottom, top) for bottom, top in offered if spans((bottom, top), self.range)
        ]:
            return min(spanning, key=lambda pair: pair[1] - pair[0])
        listed = ", ".join(f"[{bottom:g} V, {top:g} V]" for bottom, top in offered)
        raise RigError(
            f"driver.{self.key}_range: {card} cannot span it: stay within one of {listed}"
        )

    @property
    def _in_volts(self) -> bool:
        return self.channel != NONE and self.owner.unit == "V"


class Input(Pin):
    @property
    def calibration(self) -> Calibration | None:
        """Once it is filled in."""
        if (given := self.options.calibration) is None:
            return _AS_IT_IS if self._in_volts else None
        return given if given.complete else None

    @property
    def start(self) -> float | None:
        """Where an encoder is at the first tick. None if only the user can know."""
        if self.options.encoder and self.options.encoder.start is not None:
            return float(self.options.encoder.start)
        if self.axis == NONE or (
            self.owner.plant.endless and self.owner.plant.rest_position is None
        ):
            return 0.0
        return self.owner.plant.rest_position  # type: ignore[no-any-return]

    @property
    def converters(self) -> Converters:
        """The step is the coarsest; 0 without a calibration."""
        if self.kind == Kind.ANALOG:
            return Converters(
                self.options.noise,
                self.step * self.calibration.steepest if self.calibration else 0.0,
            )
        return Converters(0.0, abs(self.options.encoder.per_count) if self.options.encoder else 0.0)


class Output(Pin):
    @property
    def gain(self) -> float | None:
        given: float | None = self.options.amplifier_gain
        return 1.0 if given is None and self._in_volts else given

    @property
    def offset(self) -> float:
        """The volts on the pin for an output of 0."""
        return self.options.amplifier_offset or 0.0

    @property
    def zero_unknown(self) -> bool:
        """Behind a pin that is only positive, 0 V may be the amplifier's zero, or its full reverse drive."""
        return self.axis != NONE and self.range[0] >= 0 and self.options.amplifier_offset is None

    @property
    def limits(self) -> tuple[float, float]:
        return self.owner.range if self.axis == NONE else self.owner.output_limits  # type: ignore[no-any-return]

    @property
    def safe(self) -> float:
        """In its owner's unit."""
        return (
            0.0
            if self.owner is None
            else float(self.owner.safe if self.axis == NONE else self.owner.safe_output)
        )

    @property
    def safe_key(self) -> str:
        return f"{self.prefix}safe" if self.axis == NONE else f"{self.prefix}limits.safe_output"

    @property
    def safe_on_pin(self) -> float | None:
        """Volts, or a line's level. None without the gain that it would take to know."""
        if self.kind == Kind.LINE:
            return float(bool(self.safe) != self.inverted)
        if self.gain:
            return self.offset + self.safe / self.gain
        return None if self.safe else self.offset

    @property
    def resolution(self) -> float:
        return self.step * abs(self.gain or 0.0) if self.kind == Kind.ANALOG else 0.0


class Pinout:
    """Inputs are ordered by kind. Outputs are in the order in which they go safe: enable, other lines, and the rest."""

    def __init__(self, axes: Sequence[AxisSetup], setup: Setup, device: str) -> None:
        self.setup = setup
        inputs = [Input(*each) for each in _places("input", axes, setup.inputs, device)]
        outputs = [Output(*each) for each in _places("output", axes, setup.outputs, device)]
        self.enable = next(
            (pin for pin in outputs if pin.axis == NONE and pin.owner.name == setup.enable), None
        )
        self.inputs = sorted(inputs, key=lambda pin: pin.kind)
        self.outputs = sorted(
            outputs, key=lambda pin: (pin is not self.enable, pin.kind != Kind.LINE)
        )
        for pin in (*inputs, *outputs):
            _check_kind(pin)
        refuse_twice([*inputs, *outputs])

    def reading(self, kind: Kind) -> list[Input]:
        return [pin for pin in self.inputs if pin.kind == kind]

    def writing(self, kind: Kind) -> list[Output]:
        return [pin for pin in self.outputs if pin.kind == kind]

    def converters(self, name: str) -> Converters:
        found = next(
            (pin.converters for pin in self.inputs if pin.owner.name == name), Converters()
        )
        return found._replace(
            output_resolution=sum(pin.resolution for pin in self.outputs if pin.owner.name == name)
        )


def _places(
    side: str, axes: Sequence[AxisSetup], channels: Sequence[ChannelSetup], device: str
) -> Iterator[Any]:
    for number, axis in enumerate(axes):
        prefix = axis.name and f"axes.{axis.name}."
        yield prefix, side, getattr(axis.options, side), device, axis.options, axis, number, NONE
    for number, channel in enumerate(channels):
        prefix = f"{side}s.{channel.name}."
        yield (
            prefix,
            side,
            getattr(channel.options, side),
            device,
            channel.options,
            channel,
            NONE,
            number,
        )


def refuse_twice(pins: Sequence[Pin]) -> None:
    taken: dict[Any, Pin] = {}
    for pin in pins:
        if (first := taken.setdefault((pin.device.lower(), pin.terminal), pin)) is not pin:
            raise FieldError(
                pin.key, f"is {pin.name}, and so is driver.{first.key}: give each a pin of its own"
            )


def refuse_shared_leads(inputs: Sequence[tuple[Pin, Collection[int]]]) -> None:
    """Each analogue input comes with the single-ended inputs whose pins it takes: two, if it is differential."""
    taken: dict[int, Pin] = {}
    for pin, leads in inputs:
        for lead in leads:
            first = taken.setdefault(lead, pin)
            if first is not pin:
                raise RigError(
                    f"driver.{pin.key}: {pin.name} and driver.{first.key} ({first.name}) both need the pin AI {lead}, "
                    "as a differential input takes a second pin for its negative lead: move one of them"
                )


def _check_kind(pin: Pin) -> None:
    options, of_axis = pin.options, pin.axis != NONE
    if not of_axis and pin.owner.digital != (pin.kind == Kind.LINE):
        mend = (
            'name a line, like "port0/line1"'
            if pin.owner.digital
            else f"set {pin.prefix}digital, or name no line"
        )
        raise FieldError(
            pin.key,
            f"is {pin.name}, but {pin.owner.name} is {'' if pin.owner.digital else 'not '}digital: {mend}",
        )
    if pin.inverted and pin.kind != Kind.LINE:
        raise FieldError(
            f"{pin.prefix}inverted", "belongs to a line: remove it, and make the gain negative"
        )
    if pin.side == "output":
        for key in ("amplifier_gain", "amplifier_offset"):
            if pin.kind == Kind.LINE and getattr(options, key) is not None:
                raise FieldError(
                    pin.prefix + key, "does not belong to a line: remove it, or set `inverted`"
                )
        if options.amplifier_gain == 0:
            raise FieldError(
                f"{pin.prefix}amplifier_gain", "cannot be 0: give what one volt from the card makes"
            )
        return
    # An axis may have these from the defaults for all, which need not suit each.
    own = pin.owner.own_keys if of_axis and pin.owner.name else {"encoder", "calibration"}
    if options.encoder and "encoder" in own and pin.kind != Kind.COUNTER:
        raise FieldError(
            pin.key, f'is {pin.name}, but an encoder needs a counter: name one, like "ctr0"'
        )
    if (
        options.calibration
        and options.calibration.complete
        and "calibration" in own
        and pin.kind != Kind.ANALOG
    ):
        raise FieldError(
            f"{pin.prefix}calibration",
            f"belongs to an analogue input, and this is {pin.name}: remove it",
        )
    unit = pin.owner.plant.units.position if of_axis else pin.owner.unit
    if pin.kind == Kind.COUNTER and options.encoder and options.encoder.counts and unit != "rad":
        raise FieldError(
            f"{pin.prefix}encoder.counts",
            "are those of a turn, and this is no angle: give the step",
        )
