"""The driver of the simulated rig that steps with the loop."""

from collections.abc import Callable, Hashable
from pathlib import Path
from typing import ClassVar, TypeVar

from rtctl.contract import Converters, Driver, Port, RigError, Setup
from rtctl.contract.frame import MOST_AXES
from rtctl.jit.bad_index import BAD_INDEX_IN_PLANT
from rtctl.simulation import estimates, motion, stepped
from rtctl.simulation.blueprint import Blueprint, input_options, output_options
from rtctl.simulation.options import InputOptions, OutputOptions, SimOptions
from rtctl.simulation.packing import parts_of, record_in
from rtctl.simulation.rig import NONE, SimulatedAxis, settle
from rtctl.simulation.runge_kutta import MOST_SUBSTEPS
from rtctl.simulation.shared_plant import NOT_FINITE, TOO_STIFF, Shared

Opts = TypeVar("Opts", bound=SimOptions)

_MEANINGS = {
    BAD_INDEX_IN_PLANT: "the rig's plant used an index outside its array: `rtctl check` names the line",
    NOT_FINITE: "the state of the rig's plant is no longer a finite number: check its equations and parameters",
    TOO_STIFF: (
        f"the rig's plant changes too fast to be integrated in {MOST_SUBSTEPS} substeps: leave out its fastest lag, "
        "smooth a jump (tanh(speed / 0.001) for sign(speed)), or raise the rate"
    ),
}


class Simulating(Driver[Opts]):
    """What the stepped and the free-running rig have in common."""

    most_axes = MOST_AXES
    axis_keys: ClassVar[tuple[str, ...]] = tuple(SimOptions.model_fields)
    input_options_type = InputOptions
    output_options_type = OutputOptions

    def __init__(self, options: Opts, setup: Setup) -> None:
        super().__init__(options, setup)
        self.blueprint = Blueprint(options, setup)

    def converters(self, name: str) -> Converters:
        for axis in self.blueprint.axes:
            if axis.setup.name == name:
                options, dead_band = (
                    axis.setup.options,
                    estimates.dead_band(axis, self.setup.shared_plant),
                )
                return Converters(
                    options.noise, options.sensor_resolution, options.output_resolution, dead_band
                )
        for channel in self.setup.inputs:
            if channel.name == name:
                return Converters(input_options(channel).noise, input_options(channel).resolution)
        for channel in self.setup.outputs:
            if channel.name == name:
                return Converters(output_resolution=output_options(channel).resolution)
        return Converters()

    @property
    def noise(self) -> float:
        return self.converters(self.axes[0].name).noise

    @property
    def dead_band(self) -> float:
        return self.converters(self.axes[0].name).dead_band

    def explain(self, status: int) -> str:
        return _MEANINGS.get(status, "an I/O error that the rig file injects")


class SimDriver(Simulating[SimOptions]):
    options_type = SimOptions
    signals_type = stepped.Signals

    @property
    def stepped(self) -> bool:
        return True

    def open(self) -> Port:
        self._rig = self.blueprint.build()
        self._resumed: dict[
            int, tuple[float, float]
        ] = {}  # position and speed, by output of the shared plant
        return Port(stepped.read, stepped.write, self._rig, simulated=True)

    @property
    def structure(self) -> Hashable:
        shared = [record_in(self._rig, "shared", 0, Shared)] if self.setup.shared_plant else []
        axes = [
            record_in(self._rig, "axes", index, SimulatedAxis) for index in range(len(self.axes))
        ]
        functions = [axis.motion.advance_mechanism for axis in axes] + [
            each.function for each in shared
        ]
        return *map(parts_of, (self._rig, *shared)), *functions

    def resume(self, axis: int, position: float, speed: float, output: float, load: float) -> None:
        simulated = record_in(self._rig, "axes", axis, SimulatedAxis)
        simulated.command = output
        motion.resume(simulated.motion, position, speed, output, load)
        if plant := self.setup.shared_plant:
            shared = record_in(self._rig, "shared", 0, Shared)
            if simulated.plant_input != NONE:
                shared.commands[simulated.plant_input] = output
            if simulated.plant_output != NONE:
                self._resumed[simulated.plant_output] = position, speed
                commands = shared.commands[: shared.input_count]
                shared.initial[: shared.order] = estimates.calmest_state(
                    plant, commands, self._resumed
                )
        settle(self._rig)

    def serve_plant(self, record: Path | None, ready: Callable[[], None], limit: float) -> None:
        mend = "add --set driver.type=hil, or name a rig such as configs/rigs/hil.yaml"
        raise RigError(f"this rig's driver has no plant of its own: {mend}")

    def go_safe(self) -> None:
        """The stepped plant ends with the loop: no voltage outlives it."""

    def close(self) -> None:
        """Nothing is held."""
