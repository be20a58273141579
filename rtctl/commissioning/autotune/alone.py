"""Simulates one axis by itself, on plants near its model."""

from rtctl.contract import Converters, Plant
from rtctl.contract.plant import PlantChanges
from rtctl.model.experiment import Experiment
from rtctl.model.keys import refused_in
from rtctl.model.simulated_rig import Truth, alone, plant_changes
from rtctl.model.task import Task
from rtctl.runner.engine.result import Result
from rtctl.runner.engine.unpaced import simulate_quietly

_NAME = "a trial on the model"


def true_values(plant: Plant) -> dict[str, object]:
    """Returns the fields of a `true_plant` that simulates this plant, whatever identification does to the model."""
    inertia_key = "mass" if plant.inertia is None else "inertia"
    names = [plant.gain_key, inertia_key, "damping", "coil_time_constant", "delay"]
    if plant.rest is not None:
        names.append("rest")
    names += ["stiffness", "modes", "friction"]
    return {name: getattr(plant, name) for name in names} | {"hold_voltage": plant.hold}


def true_plant(plant: Plant) -> PlantChanges:
    return plant_changes(**true_values(plant))


def simulate_alone(
    task: Task, plant: Plant, converters: Converters, rate: float, duration: float
) -> Result:
    """`plant` is simulated, while the task's axis keeps its model. The guards trip as they would on hardware."""
    axis = task.axis
    rig = alone(axis, rate, converters, Truth(plants={axis.name: true_plant(plant)}))
    with refused_in(_NAME):
        experiment = Experiment.of(_NAME, rig, rate, duration, [task])
    return simulate_quietly(experiment)
