"""The driver of the simulated rig that steps with the loop."""

from typing import TypeVar

from rtctl.contract import Driver, FieldError, Port, Setup
from rtctl_sim import rig, stepped
from rtctl_sim.options import SimOptions

Opts = TypeVar("Opts", bound=SimOptions)


class Simulating(Driver[Opts]):
    """What the stepped and the free-running rig have in common."""

    def __init__(self, options: Opts, setup: Setup) -> None:
        super().__init__(options, setup)
        self.plant = options.plant(setup.plant)
        try:
            self.plant.delay_samples(setup.rate)
        except FieldError as error:
            raise FieldError("true_plant.delay", str(error)) from None

    @property
    def noise(self) -> float:
        return self.options.noise

    @property
    def sensor_resolution(self) -> float:
        return self.options.sensor_resolution

    @property
    def output_resolution(self) -> float:
        return self.options.output_resolution

    @property
    def dead_band(self) -> float:
        options, plant = self.options, self.plant
        if options.noise > 0.5 * options.sensor_resolution + 1e-12:
            return 0.0
        # Enough to break loose from friction in either direction, and to cross one step within 10 ms.
        sticking = 2 * plant.friction / plant.newtons_per_volt
        return 0.25 + sticking + options.output_resolution + options.sensor_resolution / plant.K / 0.01

    def explain(self, status: int) -> str:
        return "an I/O error that the rig file injects"


class SimDriver(Simulating[SimOptions]):
    options_type = SimOptions
    signals_type = stepped.Signals

    @property
    def stepped(self) -> bool:
        return True

    def open(self) -> Port:
        built = rig.build(self.options, self.plant, self.setup.rate)
        self._state = stepped.Stepped(approach=self.setup.approach, rig=built)
        return Port(stepped.read, stepped.write, self._state, simulated=True)

    def resume(self, axis: int, position: float, speed: float, output: float, load: float) -> None:
        motion = self._state.rig.motion
        motion.position, motion.speed, motion.weight = position, speed, load * motion.newtons_per_volt
        self._state.volts = motion.coil = motion.line[:] = output

    def go_safe(self) -> None:
        """The stepped plant ends with the loop: no voltage outlives it."""

    def close(self) -> None:
        """Nothing is held."""
