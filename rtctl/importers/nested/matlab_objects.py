"""MATLAB's timeseries, tables and Simulink outputs, through mat-io. Their layout is not documented."""

from pathlib import Path
from typing import Any

import numpy as np

from rtctl.importers.limits import MOST_DEPTH
from rtctl.importers.nested.tree import (
    Items,
    Node,
    Opened,
    Other,
    StoredArray,
    matlab_object,
    number_in,
    of_array,
    text_in,
)

_DATA = "Simulink.SimulationData."
# The properties that may hold the signals.
_HOLDERS = {
    "Simulink.SimulationOutput": ("Data",),
    f"{_DATA}Dataset": ("Storage", "Storage_"),
    f"{_DATA}Storage.RamDatasetStorage": ("Elements",),
}
_ELEMENTS = (f"{_DATA}Signal", f"{_DATA}State")
_OPENED = (*_HOLDERS, *_ELEMENTS, "timeseries", "table", "timetable", "datetime", "duration")


def with_objects_opened(path: Path, tree: dict[str, Node]) -> dict[str, Node]:
    """One that cannot be opened stays as it is, and is named in a note."""
    wanted = {name: objects for name, node in tree.items() if (objects := _objects_in(node))}
    if not wanted:
        return tree
    try:
        from matio import load_from_mat
    except ImportError:
        for other in (other for objects in wanted.values() for other in objects):
            other.what += ", which needs the matlab extra (pip install mat-io)"
        return tree
    try:
        loaded = load_from_mat(str(path), variable_names=list(wanted), add_table_attrs=True)
        return tree | {
            name: _merged(tree[name], _node(loaded[name], 0)) for name in wanted if name in loaded
        }
    except Exception:  # the library raises nearly anything for an object that it does not know
        return tree


def _objects_in(node: Node) -> list[Other]:
    inside = (
        node.values() if isinstance(node, dict) else node.items if isinstance(node, Items) else []
    )
    own = [node] if isinstance(node, Other) and node.matlab_class in _OPENED else []
    return own + [other for item in inside for other in _objects_in(item)]


def _merged(plain: Node, opened: Node) -> Node:
    """`plain`, with each object in it taken from `opened`."""
    if (
        isinstance(plain, Other)
        and plain.matlab_class in _OPENED
        and isinstance(opened, dict | Items | StoredArray)
    ):
        if isinstance(opened, StoredArray) and plain.matlab_class not in ("datetime", "duration"):
            return plain  # only its handle
        return Opened(opened if isinstance(opened, dict) else {"values": opened})
    if isinstance(plain, dict) and isinstance(opened, dict):
        return {key: _merged(node, opened.get(key, "")) for key, node in plain.items()}
    if (
        isinstance(plain, Items)
        and isinstance(opened, Items)
        and len(plain.items) == len(opened.items)
    ):
        plain.items = list(map(_merged, plain.items, opened.items))
    return plain


def _node(value: Any, depth: int) -> Node:
    if depth > MOST_DEPTH:
        return Other("nested too deeply")
    if hasattr(value, "columns"):
        return _table(value)
    if hasattr(value, "properties"):
        return _object(
            value.classname,
            value.properties if isinstance(value.properties, dict) else {},
            depth + 1,
        )
    if not isinstance(value, np.ndarray) or not value.dtype.hasobject:
        return of_array(value)
    names, flat = value.dtype.names, value.ravel(order="F")
    items = [
        {key: _node(own[key], depth + 1) for key in names} if names else _node(own, depth + 1)
        for own in flat
    ]
    return items[0] if len(items) == 1 and names else Items(items, cells=not names)


def _object(kind: str, properties: dict[str, Any], depth: int) -> Node:
    properties = _with_saved_fields(properties)
    if kind == "timeseries":
        return _timeseries(properties) or matlab_object(kind)
    for holder in _HOLDERS.get(kind, ()):
        if holder in properties:
            return _node(properties[holder], depth)
    if kind in _ELEMENTS and "Values" in properties:
        values = _node(properties["Values"], depth)
        name = text_in(of_array(properties.get("Name")))
        if not name or not isinstance(values, dict):
            return values
        is_bus = not isinstance(values.get("Data"), StoredArray)
        return {name: values} if is_bus else values | {"Name": name}
    return matlab_object(kind)


def _with_saved_fields(properties: dict[str, Any]) -> dict[str, Any]:
    """A class with a `saveobj` method keeps its contents in the struct `any`, and may leave its properties empty."""
    saved = properties.get("any")
    if not isinstance(saved, np.ndarray) or not saved.dtype.names or saved.size != 1:
        return properties
    return properties | {name: saved.ravel()[0][name] for name in saved.dtype.names}


def _properties(value: Any) -> dict[str, Any]:
    return own if isinstance(own := getattr(value, "properties", None), dict) else {}


def _timeseries(properties: dict[str, Any]) -> dict[str, Node] | None:
    data = of_array(properties.get("Data_"))
    timing = {
        key: of_array(value) for key, value in _properties(properties.get("TimeInfo")).items()
    }
    stored = (timing.get("Time_"), of_array(properties.get("Time_")))
    time = next((own for own in stored if isinstance(own, StoredArray) and own.size), None)
    start, step, length = (number_in(timing.get(key)) for key in ("Start_", "Increment_", "Length"))
    if not isinstance(data, StoredArray) or not data.size:
        return None
    if time is None and step and step > 0 and length in data.shape:
        time = StoredArray((int(length),), lambda: (start or 0.0) + step * np.arange(length))
    if time is None:
        return None
    time.attributes["unit"] = text_in(timing.get("Units")) or "s"
    unit = _properties(properties.get("DataInfo")).get("Units")
    name = text_in(of_array(properties.get("Name")))
    return {
        "Time": time,
        "Data": data,
        "Name": "" if name == "unnamed" else name,
        "Unit": text_in(of_array(_properties(unit).get("Name", unit))),
    }


def _table(frame: Any) -> Node:
    fields: dict[str, Node] = {}
    if frame.index.dtype.kind in "mM":
        fields[str(frame.index.name or "Time")] = of_array(frame.index.to_numpy())
    for name in frame.columns:
        values = frame[name].to_numpy()
        fields[str(name)] = "" if values.dtype.hasobject else of_array(values)
    units = list(frame.attrs.get("VariableUnits") or frame.attrs.get("varUnits") or [])
    if any(units) and len(units) != len(frame.columns):
        return matlab_object("table")
    for name, unit in zip(frame.columns, units, strict=False):
        if isinstance(node := fields[str(name)], StoredArray) and unit:
            node.attributes["unit"] = str(unit)
    return fields
