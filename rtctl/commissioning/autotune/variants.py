"""The plants on which a design must hold, around an identified one."""

from rtctl.contract import Plant
from rtctl.linear.plant_model import Model

_DEVIATIONS = 3
# The least tolerances, since a rig warms up and wears, and the most. Empirical.
_GAIN_TOLERANCE = 0.05
_DAMPING_TOLERANCE = 0.1
_SPRING_TOLERANCE = 0.05
_MOST_TOLERANCE = 0.5
_DETUNING = 0.03  # of a mode's frequency
_MOST_DETUNING = 0.15
_LESS_DAMPED = 0.85  # a factor on a mode's damping ratio


def variants(plant: Plant, model: Model) -> list[Plant]:
    """The plant itself comes first, and then two that lie far apart."""

    def tolerance(name: str, least: float) -> float:
        value = getattr(model, name)
        if not value:
            return 0.0
        return float(
            min(max(least, _DEVIATIONS * model.uncertainty.get(name, 0.0) / value), _MOST_TOLERANCE)
        )

    detuning = _DETUNING
    for mode, deviation in zip(model.modes, model.mode_uncertainty, strict=True):
        detuning = max(detuning, _DEVIATIONS * (deviation.frequency / mode.frequency))
    detuning = min(detuning, _MOST_DETUNING)

    def varied(gain_sign: int, frequency_sign: int) -> Plant:
        modes = [
            mode.model_copy(
                update={
                    "frequency": mode.frequency * (1 + frequency_sign * detuning),
                    "damping_ratio": _LESS_DAMPED * mode.damping_ratio,
                }
            )
            for mode in plant.modes
        ]
        return plant.changed(
            {
                plant.gain_key: plant.force_constant
                * (1 + gain_sign * tolerance("mass", _GAIN_TOLERANCE)),
                "damping": plant.damping
                * (1 + frequency_sign * tolerance("damping", _DAMPING_TOLERANCE)),
                "stiffness": plant.stiffness
                * (1 + frequency_sign * tolerance("stiffness", _SPRING_TOLERANCE)),
                "coil_time_constant": plant.coil_time_constant + model.uncertainty["lag_and_delay"],
                "modes": modes,
            }
        )

    return [plant, varied(1, -1), varied(-1, 1), varied(1, 1), varied(-1, -1)]
