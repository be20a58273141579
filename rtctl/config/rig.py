"""The rig file: what an experiment runs on."""

from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Annotated, Any, Literal

from pydantic import Field

from rtctl.config.document import Document
from rtctl.config.validation import blamed_on, choose, typed_section, validate
from rtctl.contract import Driver, FieldError, Metres, MetresPerSecond, Options, Plant, Setup, Unit, Volts
from rtctl.contract.options import ANY_CASE, ASCENDING
from rtctl.contract.units import Delay, Duration

_Span = Annotated[tuple[Metres, Metres], ASCENDING]
_Limit = Field(gt=0)
_TimeLimit = Annotated[float, _Limit, Unit("s", unbounded=True)]
# Giving one of these means more than its number, so the resolved rig leaves it out unless the file gave it.
_BINDING_IF_GIVEN = ("transfer_output", "saturation", "response")


class LimitOptions(Options):
    """A key that is None here is worked out from the plant by `resolved`."""

    output: Annotated[tuple[Volts, Volts], ASCENDING] = (-10.0, 10.0)
    safe_output: Volts = 0.0
    slew: Annotated[float, _Limit, Unit("V/s", unbounded=True)] = float("inf")
    position: _Span | None = None
    start_position: _Span | None = None
    reading: _Span | None = None
    transfer_output: Annotated[float, _Limit, Unit("V", unbounded=True)] | None = None
    following_error: Annotated[float, _Limit, Unit("m", unbounded=True)] | None = None
    jump: Annotated[float, _Limit, Unit("m", unbounded=True)] | None = None
    speed: Annotated[MetresPerSecond, _Limit] | None = None
    frozen: _TimeLimit = 0.02
    saturation: _TimeLimit | None = None
    response: _TimeLimit | None = None
    coil_current: Annotated[float, _Limit, Unit("A", unbounded=True)] = 1.0
    coil_thermal_time: Duration = 10.0
    longest_gap: Annotated[Delay, Field(le=1)] = 0.01
    missed_share: Annotated[float, Field(ge=0, le=1), Unit("%")] = 0.05

    def resolved(self, plant: Plant, transfer: "TransferOptions", rate: float) -> "LimitOptions":
        low, high = plant.stroke
        part = (high - low) / 36  # 0.5 mm on the paper's rig
        strongest = max(map(abs, self.output))
        fastest = 1.875 * (high - low) / min(transfer.lift, transfer.park)
        needed = 1.5 * abs(plant.hold) + 2 * plant.friction / plant.newtons_per_volt + 1.5 * fastest / plant.K
        defaults = {
            "position": (round(low + part, 12), round(high - part, 12)),
            "start_position": (low - 2 * part, low + 2 * part),
            "reading": (round(low - 4 * part, 12), round(high + 4 * part, 12)),
            "transfer_output": needed + 0.1 * strongest,
            "following_error": 4 * part,
            "jump": part,
            "speed": 2 * plant.K * (strongest + abs(plant.hold)),
            "saturation": 0.75,
            "response": max(0.25, 10 * lags(plant, rate)),
        }
        return self.model_copy(update={k: v for k, v in defaults.items() if getattr(self, k) is None})

    def check(self, plant: Plant) -> None:
        assert self.position is not None and self.transfer_output is not None
        lowest, highest = self.output
        if not lowest <= self.safe_output <= highest:
            raise FieldError("safe_output", f"lies outside limits.output: choose from {lowest:g} V to {highest:g} V")
        if not lowest <= plant.hold <= highest:
            weight = f"the weight of {plant.mass:g} kg, which takes {plant.hold:.4g} V"
            raise FieldError("output", f"cannot carry {weight}: check plant.mass (a bare number is SI), or widen it")
        if self.transfer_output <= abs(plant.hold):
            raise FieldError("transfer_output", f"cannot lift the weight: raise it above {abs(plant.hold):.3g} V")
        if self.position[0] < plant.stroke[0] or self.position[1] > plant.stroke[1]:
            raise FieldError("position", f"reaches past the stroke: keep it within {millimetres(plant.stroke)}")


def lags(plant: Plant, rate: float) -> float:
    """From a write to its force, in seconds."""
    return plant.coil_time_constant + plant.delay_samples(rate) / rate


def millimetres(span: tuple[float, float]) -> str:
    low, high = (f"{1e3 * end:g} mm" for end in span)
    return low if low == high else f"{low} to {high}"


class TransferOptions(Options):
    """How long the approach (lift, then settle) and the park take."""

    lift: Annotated[Duration, Field(ge=0.1, le=60)] = 2.0
    settle: Annotated[Delay, Field(le=600)] = 1.0
    park: Annotated[Duration, Field(ge=0.1, le=60)] = 1.5


class RealtimeOptions(Options):
    wait: Annotated[Literal["auto", "spin", "hybrid", "sleep"], ANY_CASE] = "auto"
    priority: Annotated[int, Field(ge=0, le=98)] = 80
    core: Annotated[int, Field(ge=0)] | None = None
    unresponsive: Annotated[Duration, Field(ge=0.15)] = 0.25


class _RigFile(Options):
    driver: Any
    plant: Plant = Field(default_factory=Plant)
    limits: LimitOptions = Field(default_factory=LimitOptions)
    transfer: TransferOptions = Field(default_factory=TransferOptions)
    realtime: RealtimeOptions = Field(default_factory=RealtimeOptions)


@dataclass(frozen=True)
class Rig:
    name: str
    driver_name: str
    driver_type: type[Driver[Any]]
    driver_options: Options
    plant: Plant
    limits: LimitOptions
    transfer: TransferOptions
    realtime: RealtimeOptions
    given_limits: frozenset[str] = frozenset()  # the keys that the file gave
    warnings: tuple[str, ...] = ()

    def setup(self, rate: float) -> Setup:
        approach = (round(self.transfer.lift * rate) + round(self.transfer.settle * rate)) / rate
        return Setup(rate, self.plant, self.limits.output, self.limits.safe_output, approach)

    def driver(self, rate: float) -> Driver[Any]:
        """A new driver, not yet open."""
        return self.driver_type(self.driver_options, self.setup(rate))

    def resolved(self) -> dict[str, Any]:
        """The rig as a file would give it, with every default written out that can be."""
        sections = {name: getattr(self, name) for name in _RigFile.model_fields if name != "driver"}
        driver = {"type": self.driver_name} | self.driver_options.model_dump(by_alias=True, exclude_none=True)
        keys = {"driver": driver} | {name: part.model_dump(exclude_none=True) for name, part in sections.items()}
        for key in set(_BINDING_IF_GIVEN) - self.given_limits:
            del keys["limits"][key]
        return keys


def built_in_rig() -> Document:
    return Document("the built-in simulated rig", {"driver": {"type": "sim"}})


@cache
def installed_drivers() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group="rtctl.drivers")}


def _rig_file(document: Document) -> _RigFile:
    given: dict[str, Any] = {
        key: {} if value is None and key != "driver" else value for key, value in document.data.items()
    }
    return validate(_RigFile, given, document)


def build_rig(document: Document, rate: float) -> Rig:
    file = _rig_file(document)
    written, keys = typed_section(file.driver, document, ("driver",))
    name = choose(written, installed_drivers(), document, ("driver",))
    try:
        driver_type = installed_drivers()[name].load()
    except ImportError as error:
        raise document.error(("driver", "type"), f"{name} cannot be loaded ({error}): install it again") from None
    options = validate(driver_type.options_type, keys, document, ("driver",))
    with blamed_on(document, "plant"):
        limits = file.limits.resolved(file.plant, file.transfer, rate)
    given = frozenset(key for key, value in file.limits if value is not None)
    rig = Rig(document.name, name, driver_type, options, file.plant, limits, file.transfer, file.realtime, given)
    with blamed_on(document, "limits"):
        limits.check(rig.plant)
    with blamed_on(document, "driver"):
        stepped = rig.driver(rate).stepped
    if (current := abs(limits.safe_output) / rig.plant.resistance) > limits.coil_current:
        refusal = document.error(
            ("limits", "safe_output"),
            f"stays on after the run and drives {current:.3g} A, over limits.coil_current ({limits.coil_current:g} A): "
            f"keep it within ±{limits.coil_current * rig.plant.resistance:.3g} V",
        )
        if not stepped:
            raise refusal
        return replace(rig, warnings=(f"{refusal}. A HIL or hardware rig would refuse this",))
    return rig


def without_defaults(document: Document) -> dict[str, Any]:
    """A rig's keys, less those that only repeat a default. A limit left out follows a later change of plant."""
    file = _rig_file(document)
    defaults = {
        "limits": LimitOptions(output=file.limits.output).resolved(file.plant, file.transfer, 100.0),
        "transfer": TransferOptions(),
        "realtime": RealtimeOptions(),
    }
    keys = dict(document.data)
    for name, default in defaults.items():
        given = (keys.pop(name, None) or {}).items()
        section = getattr(file, name)
        always = ("output", "position", "saturation", "response")
        kept = {k: v for k, v in given if k in always or getattr(section, k) != getattr(default, k)}
        keys |= {name: kept} if kept else {}
    return keys
