"""From a rig file's axes, channels and plants to the record that is simulated."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from rtctl.contract import AxisSetup, ChannelSetup, FieldError, Plant, Setup
from rtctl.contract.dynamics import Matrices, SharedPlant
from rtctl.simulation import linear_plant as zero_order_hold
from rtctl.simulation import runge_kutta
from rtctl.simulation.converters import seeded
from rtctl.simulation.faults import plan
from rtctl.simulation.motion import Motion, at_rest
from rtctl.simulation.options import InputOptions, OutputOptions, SimOptions
from rtctl.simulation.packing import packed
from rtctl.simulation.rig import (
    NONE,
    SimulatedAxis,
    SimulatedInput,
    SimulatedOutput,
    SimulatedRig,
    Source,
    settle,
)
from rtctl.simulation.sensors import Sensor
from rtctl.simulation.shared_plant import Shared

# An axis with stops has a sensor that gives 1 V at the lower one and 8.2 V at the upper one. With its cable pulled,
# the input reads 10 V.
SENSOR_LOW, SENSOR_SPAN, RAIL = 1.0, 7.2, 10.0
_QUANTITIES = {"position": Source.POSITION, "speed": Source.SPEED, "current": Source.CURRENT}


class Axis(NamedTuple):
    setup: AxisSetup
    plant: Plant  # the one that is simulated
    plant_input: int  # its places in the shared plant
    plant_output: int

    @property
    def title(self) -> str:
        return f"the axis {self.setup.name}" if self.setup.name else "the axis"

    def refusal(self, key: str, message: str) -> FieldError:
        own = key.partition(".")[0] in self.setup.own_keys
        return FieldError(f"axes.{self.setup.name}.{key}" if own else key, message)


class Blueprint:
    """Raises `FieldError` for a rig that cannot be simulated."""

    def __init__(self, options: SimOptions, setup: Setup) -> None:
        self.setup, self.seed = setup, options.seed
        axes = setup.axes or (
            AxisSetup("", setup.plant, setup.output_limits, setup.safe_output, options),
        )
        shared = setup.shared_plant
        self._plant_inputs = _numbered(shared.inputs if shared else ())
        self._plant_outputs = _numbered(shared.outputs if shared else ())
        self.axes = [self._describe(axis) for axis in axes]
        for axis in self.axes:
            self._check(axis)
        self._sources = [self._source_of(channel) for channel in setup.inputs]
        try:
            self._shared_delay = shared.delay_samples(setup.rate) if shared else 0.0
        except FieldError as error:
            raise FieldError("", f"the shared plant's delay {error}") from None

    def _describe(self, axis: AxisSetup) -> Axis:
        driving = self._plant_inputs.get(axis.name or "output", NONE)
        moved = self._plant_outputs.get(axis.name or "position", NONE)
        modelled = Axis(axis, axis.plant, driving, moved)
        try:
            return modelled._replace(plant=axis.options.plant(axis.plant))
        except FieldError as error:
            raise modelled.refusal(f"true_plant.{error.key}", str(error)) from None

    def _check(self, axis: Axis) -> None:
        options, (low, high) = axis.setup.options, axis.plant.stroke
        for index, fault in enumerate(options.faults):
            if fault.type == "emergency_stop" and self.setup.emergency_stop is None:
                mend = "name an input as the rig's emergency_stop, or remove the fault"
                raise axis.refusal(f"faults.{index}.type", f"has no emergency stop to open: {mend}")
        if axis.plant_output != NONE:
            _check_moved_by_shared_plant(axis)
            return
        if not axis.plant.modelled:
            mend = (
                "give it a mass or an inertia, or make it an input and an output of the rig's plant"
            )
            raise FieldError("type", f"cannot simulate {axis.title}, which has no model: {mend}")
        if not low <= start_of(axis) <= high:
            key = "true_plant" if options.start is None else "start"
            raise axis.refusal(
                key, f"puts {axis.title} outside its stroke: move it inside (a bare number is SI)"
            )
        try:
            axis.plant.delay_samples(self.setup.rate)
        except FieldError as error:
            raise axis.refusal("true_plant.delay", str(error)) from None

    def _source_of(self, channel: ChannelSetup) -> tuple[Source, int]:
        name, key = channel.simulated_as, f"inputs.{channel.name}"
        outputs = _numbered(output.name for output in self.setup.outputs)
        if channel.digital:
            _check_digital(key, input_options(channel))
        if channel.name == self.setup.emergency_stop:
            return Source.EMERGENCY_STOP, NONE
        if name is None:
            return Source.CONSTANT, NONE
        if name in self._plant_outputs:
            return Source.PLANT, self._plant_outputs[name]
        if name in outputs:
            return Source.OUTPUT, outputs[name]
        owner, _, quantity = name.rpartition(".")
        for index, axis in enumerate(self.axes):
            if quantity in _QUANTITIES and (
                axis.setup.name == owner or (not owner and len(self.axes) == 1)
            ):
                if (
                    quantity == "current"
                    and axis.plant.amplifier == "voltage"
                    and not axis.plant.modelled
                ):
                    mend = "make the current an output of the rig's plant"
                    raise FieldError(
                        key,
                        f"cannot be simulated, as {axis.title} has no model of its coil: {mend}",
                    )
                return _QUANTITIES[quantity], index
        mend = "name an axis's position, speed or current, an output of the plant, or an output channel"
        raise FieldError(key, f'cannot be simulated as "{name}": {mend}')

    def build(self, substeps: int = 1) -> SimulatedRig:
        """It takes that many steps in a period of the loop."""
        setup, step = self.setup, 1 / (self.setup.rate * substeps)
        axes = [self._axis(axis, step, substeps) for axis in self.axes]
        inputs = [
            self._input(channel, *source)
            for channel, source in zip(setup.inputs, self._sources, strict=True)
        ]
        plant, delay = setup.shared_plant, self._shared_delay * substeps
        head = SimulatedRig(
            step=step,
            approach=setup.approach,
            enable=_numbered(output.name for output in setup.outputs).get(setup.enable or "", NONE),
            faulty=any(part.faults.count for part in axes)
            or any(part.faults.count for part in inputs),
        )
        rig = packed(
            head,
            axes=axes,
            inputs=inputs,
            outputs=[self._output(channel) for channel in setup.outputs],
            shared=[_shared(plant, step, delay)] if plant else [],
        )
        settle(rig)
        return rig

    def _axis(self, axis: Axis, step: float, substeps: int) -> SimulatedAxis:
        options, plant, rate = axis.setup.options, axis.plant, self.setup.rate
        low, high = plant.stroke
        as_if_alone = axis is self.axes[0] or "seed" in axis.setup.own_keys
        sensor = Sensor(
            unplugged=0.0
            if plant.endless
            else low + (high - low) * (RAIL - SENSOR_LOW) / SENSOR_SPAN,
            encoder=plant.endless,
            resolution=options.sensor_resolution,
            noise=seeded(
                options.noise, options.seed, "" if as_if_alone else f"axes.{axis.setup.name}"
            ),
        )
        own = axis.plant_output == NONE
        return SimulatedAxis(
            output_resolution=options.output_resolution,
            plant_input=axis.plant_input,
            plant_output=axis.plant_output,
            conductance=plant.conductance,
            back_emf=plant.back_emf,
            sensor=sensor,
            faults=plan(options.faults, 1 / rate),
            motion=at_rest(plant, start_of(axis), step, plant.delay_samples(rate) * substeps)
            if own
            else Motion(),
        )

    def _input(self, channel: ChannelSetup, source: Source, index: int) -> SimulatedInput:
        options = input_options(channel)
        noise = seeded(options.noise, self.seed, f"inputs.{channel.name}")
        return SimulatedInput(
            source=source,
            index=index,
            constant=1.0 if source == Source.EMERGENCY_STOP else channel.safe,
            digital=channel.digital,
            sensor=Sensor(resolution=options.resolution, noise=noise),
            faults=plan(options.faults, 1 / self.setup.rate),
        )

    def _output(self, channel: ChannelSetup) -> SimulatedOutput:
        resolution = 0.0 if channel.digital else output_options(channel).resolution
        driving = self._plant_inputs.get(channel.name, NONE)
        return SimulatedOutput(command=channel.safe, resolution=resolution, plant_input=driving)


def _shared(plant: SharedPlant, step: float, delay: float) -> Shared:
    """It advances by `step` seconds, with `delay` in steps."""
    whole, fraction = divmod(delay, 1)
    initial, equations, inputs = plant.initial, plant.equations, len(plant.inputs)
    head = Shared(
        order=len(initial),
        input_count=inputs,
        input_gain=plant.input_gain,
        step=step,
        fraction=fraction,
    )
    head.initial[: len(initial)] = initial
    line = np.zeros((int(whole) + 2, inputs))
    if isinstance(equations, Matrices):
        return zero_order_hold.build(head, line, equations)
    return runge_kutta.build(head, line, equations)


def input_options(channel: ChannelSetup) -> InputOptions:
    return channel.options or InputOptions()


def output_options(channel: ChannelSetup) -> OutputOptions:
    return channel.options or OutputOptions()


def start_of(axis: Axis) -> float:
    start: float | None = axis.setup.options.start
    start = axis.plant.rest_position if start is None else start
    if start is None:
        return 0.0 if axis.plant.endless else sum(axis.plant.stroke) / 2
    return start


def _numbered(names: Iterable[str]) -> Mapping[str, int]:
    return {name: index for index, name in enumerate(names)}


def _check_moved_by_shared_plant(axis: Axis) -> None:
    options: Any = axis.setup.options
    reason = f"cannot act on {axis.title}, which the rig's plant moves"
    if options.true_plant.model_fields_set:
        raise axis.refusal(
            "true_plant", f"{reason}: give that plant's keys in the driver's own true_plant"
        )
    if options.start is not None:
        raise axis.refusal("start", f"{reason}: set plant.initial")
    for index, fault in enumerate(options.faults):
        if fault.type in ("jammed", "load_step"):
            mend = "model it in that plant, as an input that an output channel drives"
            raise axis.refusal(f"faults.{index}.type", f"{fault.type} {reason}: {mend}")


def _check_digital(key: str, options: InputOptions) -> None:
    for name in ("noise", "resolution"):
        if getattr(options, name):
            raise FieldError(
                f"{key}.{name}", "does not belong to a digital input, which reads 0 or 1: remove it"
            )
