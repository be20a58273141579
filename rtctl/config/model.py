"""An experiment on a plain simulation of its rig's model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rtctl.config.document import Document
from rtctl.config.experiment import Experiment
from rtctl.config.rig import build_rig
from rtctl.contract import Converters
from rtctl.errors import InputError
from rtctl.log.layout import Layout


def on_model(experiment: Experiment, *, converters: bool = False, **driver: Any) -> Experiment:
    """With the sensors' noise, and the `converters`' steps if asked, and then the keys of `driver`."""
    rig = experiment.rig
    if not rig.modelled:
        raise InputError(f"{rig.name}: has no model to simulate: give it a plant")
    real, keys = rig.driver(experiment.rate), rig.resolved()
    found = {name: real.converters(name) for name in experiment.layout.trip_sources[1:]}
    found = found if converters else {name: Converters(each.noise) for name, each in found.items()}
    model = model_driver({} if "seed" in driver else keys["driver"], experiment.layout, found)
    for name, own in driver.pop("axes", {}).items():
        (model["axes"][name] if name else model).update(own)
    keys["driver"] = model | driver
    return replace(experiment, rig=build_rig(Document(rig.name, keys), experiment.rate, rig.sources))


def model_driver(driver: Mapping[str, Any], layout: Layout, converters: Mapping[str, Converters]) -> dict[str, Any]:
    """The keys of a `sim` driver. It keeps the seeds of `driver`, if that is one too."""
    seeded = driver if driver.get("type") == "sim" else {}
    keys: dict[str, Any] = {"type": "sim", "seed": seeded.get("seed", 0)}
    for name, *_ in layout.axes:
        own = converter_keys(converters[name])
        own |= {key: value for key, value in seeded.get("axes", {}).get(name, {}).items() if key == "seed"}
        (keys.setdefault("axes", {}).setdefault(name, {}) if name else keys).update(own)
    for section, channels in (("inputs", layout.inputs), ("outputs", layout.outputs)):
        for name, _ in channels:
            each = converters[name]
            own = {"noise": each.noise, "resolution": each.sensor_resolution or each.output_resolution}
            keys.setdefault(section, {})[name] = {key: value for key, value in own.items() if value}
    return keys


def converter_keys(converters: Converters) -> dict[str, float]:
    """Those of a simulated driver with such converters."""
    return {key: value for key, value in converters._asdict().items() if key != "dead_band"}
