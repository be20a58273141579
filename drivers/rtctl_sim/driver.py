"""The driver of the simulated rig."""

from rtctl.contract import Driver, FieldError, Port, Setup
from rtctl_sim import stepped
from rtctl_sim.converters import seeded
from rtctl_sim.motion import at_rest
from rtctl_sim.options import SimOptions


class SimDriver(Driver[SimOptions]):
    options_type = SimOptions
    signals_type = stepped.Signals

    def __init__(self, options: SimOptions, setup: Setup) -> None:
        super().__init__(options, setup)
        self.plant = options.plant(setup.plant)
        try:
            self.delay = self.plant.delay_samples(setup.rate)
        except FieldError as error:
            raise FieldError("true_plant.delay", str(error)) from None

    @property
    def stepped(self) -> bool:
        return True

    @property
    def noise(self) -> float:
        return self.options.noise

    @property
    def dead_band(self) -> float:
        if self.options.noise > 0.5 * self.options.sensor_resolution + 1e-12:
            return 0.0
        # Enough to break loose from friction in either direction, and to cross one step within 10 ms.
        sticking = 2 * self.plant.friction / self.plant.newtons_per_volt
        return 0.25 + sticking + self.options.output_resolution + self.options.sensor_resolution / self.plant.K / 0.01

    def open(self) -> Port:
        rig = stepped.Stepped(
            sensor_resolution=self.options.sensor_resolution,
            output_resolution=self.options.output_resolution,
            noise=seeded(self.options.noise, self.options.seed),
            motion=at_rest(self.plant, 1 / self.setup.rate, self.delay),
        )
        return Port(stepped.read, stepped.write, rig, simulated=True)

    def go_safe(self) -> None:
        """The stepped plant ends with the loop: no voltage outlives it."""

    def close(self) -> None:
        """Nothing is held."""
