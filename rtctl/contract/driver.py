"""The hardware abstraction: what a driver gives to the loop."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar, runtime_checkable

from rtctl.contract.dynamics import SharedPlant
from rtctl.contract.options import Options
from rtctl.contract.plant import Plant
from rtctl.errors import RigError
from rtctl.jit.compiler import Compiled
from rtctl.jit.record import Nothing, Record

Opts = TypeVar("Opts", bound=Options)


@dataclass(frozen=True)
class AxisSetup:
    name: str  # empty in a rig file without `axes`
    plant: Plant
    output_limits: tuple[float, float]
    safe_output: float
    options: Any  # the driver's, with its keys under `axes` for this one laid over them
    own_keys: frozenset[str] = frozenset()  # those keys
    window: tuple[float, float] | None = None  # the positions beyond which it trips


@dataclass(frozen=True)
class ChannelSetup:
    name: str
    unit: str
    digital: bool  # 0 or 1
    range: tuple[float, float]
    safe: float = 0.0  # of an output
    # What a simulation reads for an input: an output of the shared plant, an output channel, or an axis's position,
    # speed or current, as `AXIS.current`. None if the model does not have it; it then reads `safe`.
    simulated_as: str | None = None
    options: Any = None  # the driver's keys under `inputs` or `outputs` for this channel


@dataclass(frozen=True)
class Setup:
    """What a driver needs to know from the rest of the rig and experiment files.

    `plant`, `output_limits` and `safe_output` are the first axis's. Axes and channels are in the order of the `Frame`.
    """

    rate: float
    plant: Plant
    output_limits: tuple[float, float]
    safe_output: float
    approach: float  # s from the first tick to time 0
    axes: tuple[AxisSetup, ...] = ()
    inputs: tuple[ChannelSetup, ...] = ()
    outputs: tuple[ChannelSetup, ...] = ()
    emergency_stop: str | None = None  # an input that must read 1 for the run to go on
    enable: str | None = None  # an output that is 1 while the run is sound
    shared_plant: SharedPlant | None = (
        None  # with the keys of the driver's `true_plant`, if it has them
    )


class Converters(NamedTuple):
    """Of an axis or a channel, in its units. `Driver` says what the first and the last are."""

    noise: float = 0.0
    sensor_resolution: float = (
        0.0  # the converters' steps. With one, a quiet sensor may stand still
    )
    output_resolution: float = 0.0
    dead_band: float = 0.0


@dataclass(frozen=True)
class Port:
    """An open device. Each function is compiled, takes `(state, signals, sample)` and returns 0 or an error code.

    `read` sets `sample.position` in metres; `write` applies `sample.output`, in coil volts. A driver that
    supplies the clock also gives `wait`, which advances `sample.tick` by the periods that have passed (from
    -1 to 0 the first time) and sets `sample.lateness`.

    A driver of several axes or of channels takes a `Frame` in place of the sample, and in place of its signals a
    record whose one field holds them `for_each_axis`.
    """

    read: Compiled
    write: Compiled
    state: Record
    wait: Compiled | None = None
    simulated: bool = False
    virtual_clock: bool = (
        False  # `wait` keeps a simulated time, so the loop asks the system for nothing
    )
    facts: dict[str, str | int | float] = field(default_factory=dict)  # logged once


class OutputPin(NamedTuple):
    """Where an output leaves a device. Every rig file that means the same pin must give the same two texts."""

    device: str
    name: str

    def __str__(self) -> str:
        return f"{self.name} on {self.device}"


class Finding(NamedTuple):
    """A line of `rtctl doctor`."""

    topic: str
    level: str  # ok, note, warning, or problem if the rig cannot run
    text: str
    mend: str = ""


class Driver(ABC, Generic[Opts]):
    """Register a subclass in the entry-point group `rtctl.drivers`; the entry's name is the rig file's `type`.

    The constructor touches no device. It raises `FieldError` for options that do not suit the set-up.
    """

    options_type: ClassVar[type[Options]]
    signals_type: ClassVar[type[Record]] = (
        Nothing  # the port's own signals for one axis, logged on every tick
    )
    # What it serves beyond one axis. A rig that asks for more is refused.
    most_axes: ClassVar[int] = 1
    axis_keys: ClassVar[tuple[str, ...]] = ()  # the options in which axes may differ
    input_options_type: ClassVar[type[Options] | None] = None  # the keys of one channel
    output_options_type: ClassVar[type[Options] | None] = None

    def __init__(self, options: Opts, setup: Setup) -> None:
        self.options = options
        self.setup = setup
        self.axes = setup.axes or (
            AxisSetup("", setup.plant, setup.output_limits, setup.safe_output, options),
        )

    def check_complete(self) -> None:
        """Raises `FieldError` for what a run needs but `rtctl doctor` can do without, such as a calibration."""

    @property
    def stepped(self) -> bool:
        """Whether this is a simulation that advances once per tick, and so can run unpaced."""
        return False

    @property
    def resource(self) -> str | None:
        """Names what only one run at a time may use."""
        return None if self.stepped else type(self).__name__

    @property
    def output_pins(self) -> Mapping[str, OutputPin]:
        """Everything that a run drives, by the name of its axis or output channel.

        A coil's heat, and that a killed run has left a pin driven, are remembered under these. By default an output
        is known by its name on the `resource`, and the axis of a driver that serves only one whatever its name.
        """
        device = self.resource or ""
        pins = {}
        for axis in self.axes:
            goes_by_name = self.most_axes > 1 and axis.name
            pins[axis.name] = OutputPin(device, f"{axis.name}.output" if goes_by_name else "output")
        for channel in self.setup.outputs:
            pins[channel.name] = OutputPin(device, channel.name)
        return pins

    @property
    def noise(self) -> float:
        """The sensor's standard deviation in metres, for rehearsals."""
        return 4e-6

    @property
    def dead_band(self) -> float:
        """Volts by which the output may change while a sound sensor's reading stays the same to the last bit.

        0 suits an analogue sensor, whose noise never stands still.
        """
        return 0.0

    def converters(self, name: str) -> Converters:
        """Of the axis or the channel of that name. By default `noise` and `dead_band`, and for a channel none."""
        if name not in (axis.name for axis in self.axes):
            return Converters()
        return Converters(noise=self.noise, dead_band=self.dead_band)

    @contextmanager
    def prepared(self) -> Iterator[None]:
        """Surrounds the whole run, in the supervising process: the place to start helper processes."""
        yield

    @abstractmethod
    def open(self) -> Port:
        """Claims the device without energising it. Raises `RigError`; `close` is called even then."""

    def start(self, polling: float) -> None:
        """Starts the device's clock, on the loop's thread, just before the first tick.

        A `wait` may poll for the last `polling` seconds of each period, and should sleep before that.
        """

    @abstractmethod
    def go_safe(self) -> None:
        """Makes sure that every output's safe value is on its pin. Raises `RigError` if that cannot be confirmed."""

    @abstractmethod
    def close(self) -> None:
        """Releases whatever is held. May be called more than once."""

    def rescue(self) -> None:
        """Makes the output safe from another process, after the loop's process has died."""
        try:
            self.open()
            self.go_safe()
        finally:
            self.close()

    def serve_plant(self, record: Path | None, ready: Callable[[], None], limit: float) -> None:
        """For `rtctl plant`: simulates the rig until a signal, or for `limit` seconds."""
        raise RigError(
            "this rig's driver has no plant of its own: name a rig such as configs/rigs/hil.yaml"
        )

    def explain(self, status: int) -> str:
        """What an error code from the port means, and the mend."""
        return f"status {status}"

    @classmethod
    def survey(cls) -> Iterator[Finding]:
        """For `rtctl doctor`, whatever the rig: the software and devices that this driver finds."""
        return iter(())

    def examine(self) -> Iterator[Finding]:
        """For `rtctl doctor`: checks this rig, and drives no output."""
        return iter(())

    def loop_back(self) -> Iterator[Finding]:
        """For `rtctl doctor`, once the user has confirmed that the output is wired to the input."""
        raise RigError("--loop-back: this rig's driver has no such test: drop the flag")


@runtime_checkable
class Interleavable(Protocol):
    """A stepped driver whose functions touch nothing but their records can step many runs side by side."""

    @property
    def structure(self) -> Hashable:
        """After `open`. Equal for two ports whose records are laid out alike, and name the same functions."""


@runtime_checkable
class Resumable(Protocol):
    """The driver that simulates a rig's model can take over from a live rig, to rehearse a change."""

    def resume(self, axis: int, position: float, speed: float, output: float, load: float) -> None:
        """After `open`. `load` is the voltage that would hold that axis still."""
