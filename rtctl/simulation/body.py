"""The exact step of a mass on a damper and a spring, which a coil drives through its lag."""

import numpy as np

from rtctl.contract import Plant, Record, helper
from rtctl.numerics.matrices import expm


class Response(Record):
    """How one state, a step later, depends on the states and inputs now."""

    speed: float
    coil: float
    command: float
    older_command: float  # a delay that ends inside a step splits it between two commands
    force: float  # held over the step. It includes the spring's at the step's beginning


def responses(
    plant: Plant, damping: float, stiffness: float, step: float, fraction: float
) -> list[Response]:
    """Of the travel, the speed and the coil. The older command acts for that `fraction` of the step."""
    lag = 1 / max(plant.coil_time_constant, 1e-9)
    system = np.zeros((5, 5))  # travel, speed, coil; command, force
    system[0, 1] = 1
    system[1, [0, 1, 2, 4]] = (
        np.array([-stiffness, -damping, plant.newtons_per_volt, 1]) / plant.mass
    )
    system[2, [2, 3]] = -lag, lag
    full = expm(system * step)
    newer = (expm(system * step * (1 - fraction)) if fraction else full)[:, 3]
    return [
        Response(speed=row[1], coil=row[2], command=new, older_command=row[3] - new, force=row[4])
        for row, new in zip(full[:3], newer, strict=False)
    ]


@helper
def after_step(
    response: Response, speed: float, coil: float, command: float, older: float, force: float
) -> float:
    inputs = response.command * command + response.older_command * older + response.force * force
    return response.speed * speed + response.coil * coil + inputs


@helper
def flushed(value: float) -> float:
    """Subnormal numbers are slow."""
    return value if abs(value) > 1e-200 else 0.0
