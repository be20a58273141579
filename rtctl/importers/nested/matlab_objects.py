"""Opens MATLAB's timeseries, tables and Simulink outputs, through mat-io.

MathWorks does not document how they are saved. The names of their properties are as observed.
"""

from pathlib import Path
from typing import Any

import numpy as np

from rtctl.importers.limits import MAX_DEPTH
from rtctl.importers.nested.tree import (
    Node,
    NodeList,
    ObjectContents,
    StoredArray,
    Unreadable,
    as_number,
    as_text,
    children_of,
    matlab_object,
    to_node,
)

# For each class that only holds others, the properties that may hold those.
_CONTAINER_PROPERTIES = {
    "Simulink.SimulationOutput": ("Data",),
    "Simulink.SimulationData.Dataset": ("Storage", "Storage_"),
    "Simulink.SimulationData.Storage.RamDatasetStorage": ("Elements",),
}
_SIGNAL_CLASSES = ("Simulink.SimulationData.Signal", "Simulink.SimulationData.State")
_TIME_CLASSES = ("datetime", "duration")
_SUPPORTED_CLASSES = (
    *_CONTAINER_PROPERTIES,
    *_SIGNAL_CLASSES,
    *_TIME_CLASSES,
    "timeseries",
    "table",
    "timetable",
)


def open_objects(path: Path, tree: dict[str, Node]) -> dict[str, Node]:
    """Returns the tree with each supported object replaced by its contents.

    An object that cannot be opened stays `Unreadable`, and is later named in a note.
    """
    names = [name for name, node in tree.items() if _find_supported_objects(node)]
    if not names:
        return tree
    try:
        from matio import load_from_mat
    except ImportError:
        for unopened in _find_supported_objects(tree):
            unopened.description += ", which needs the matlab extra (pip install mat-io)"
        return tree
    try:
        variables = load_from_mat(str(path), variable_names=names, add_table_attrs=True)
        return tree | {
            name: _replace_objects(tree[name], _convert(variables[name], 0))
            for name in names
            if name in variables
        }
    except Exception:  # the library raises nearly anything for an object that it does not know
        return tree


def _find_supported_objects(node: Node) -> list[Unreadable]:
    if isinstance(node, Unreadable) and node.matlab_class in _SUPPORTED_CLASSES:
        return [node]
    objects = []
    for child in children_of(node):
        objects += _find_supported_objects(child)
    return objects


def _replace_objects(node: Node, opened: Node) -> Node:
    """Returns `node`, with each object in it taken from the same place in mat-io's reading."""
    if isinstance(node, Unreadable) and node.matlab_class in _SUPPORTED_CLASSES:
        if isinstance(opened, dict):
            return ObjectContents(opened)
        # For any other class, an array is only the object's handle.
        is_time = isinstance(opened, StoredArray) and node.matlab_class in _TIME_CLASSES
        if is_time or isinstance(opened, NodeList):
            return ObjectContents({"values": opened})
    if isinstance(node, dict) and isinstance(opened, dict):
        return {key: _replace_objects(child, opened.get(key, "")) for key, child in node.items()}
    if not isinstance(node, NodeList) or not isinstance(opened, NodeList):
        return node
    if len(node.items) == len(opened.items):
        node.items = list(map(_replace_objects, node.items, opened.items))
    return node


def _convert(value: Any, depth: int) -> Node:
    """Converts what mat-io returns: a pandas table, an object, or an array that may hold either."""
    if depth > MAX_DEPTH:
        return Unreadable("nested too deeply")
    if hasattr(value, "columns"):
        return _convert_table(value)
    if hasattr(value, "properties"):
        return _convert_object(value.classname, _properties_of(value), depth + 1)
    if not isinstance(value, np.ndarray) or not value.dtype.hasobject:
        return to_node(value)
    elements = value.ravel(order="F")
    if not value.dtype.names:
        return NodeList([_convert(cell, depth + 1) for cell in elements], is_cell_array=True)
    structs: list[Node] = []
    for struct in elements:
        structs.append({name: _convert(struct[name], depth + 1) for name in value.dtype.names})
    return structs[0] if len(structs) == 1 else NodeList(structs)


def _properties_of(value: object) -> dict[str, object]:
    properties = getattr(value, "properties", None)
    return properties if isinstance(properties, dict) else {}


def _convert_object(matlab_class: str, properties: dict[str, object], depth: int) -> Node:
    properties = properties | _saved_fields(properties)
    if matlab_class == "timeseries":
        return _convert_timeseries(properties) or matlab_object(matlab_class)
    for name in _CONTAINER_PROPERTIES.get(matlab_class, ()):
        if name in properties:
            return _convert(properties[name], depth)
    if matlab_class not in _SIGNAL_CLASSES or "Values" not in properties:
        return matlab_object(matlab_class)
    values = _convert(properties["Values"], depth)
    name = as_text(to_node(properties.get("Name")))
    if not name or not isinstance(values, dict):
        return values
    is_bus = not isinstance(values.get("Data"), StoredArray)
    if is_bus:
        return {name: values}
    return values | {"Name": name}


def _saved_fields(properties: dict[str, object]) -> dict[str, object]:
    """Returns the struct `any`, in which a class with a `saveobj` method keeps its contents."""
    saved = properties.get("any")
    if not isinstance(saved, np.ndarray) or not saved.dtype.names or saved.size != 1:
        return {}
    struct = saved.ravel()[0]
    return {name: struct[name] for name in saved.dtype.names}


def _convert_timeseries(properties: dict[str, object]) -> dict[str, Node] | None:
    """Returns a struct of time, data, name and unit, or None without the first two."""
    data = to_node(properties.get("Data_"))
    if not isinstance(data, StoredArray) or not data.size:
        return None
    time_info = _properties_of(properties.get("TimeInfo"))
    time = _find_stored_time(time_info, properties) or _make_uniform_time(time_info, data)
    if time is None:
        return None
    time.attributes["unit"] = as_text(to_node(time_info.get("Units"))) or "s"
    name = as_text(to_node(properties.get("Name")))
    unit = _properties_of(properties.get("DataInfo")).get("Units")
    unit = _properties_of(unit).get("Name", unit)  # it is a text, or an object with a name
    return {
        "Time": time,
        "Data": data,
        "Name": "" if name == "unnamed" else name,
        "Unit": as_text(to_node(unit)),
    }


def _find_stored_time(*places: dict[str, object]) -> StoredArray | None:
    for properties in places:
        time = to_node(properties.get("Time_"))
        if isinstance(time, StoredArray) and time.size:
            return time
    return None


def _make_uniform_time(time_info: dict[str, object], data: StoredArray) -> StoredArray | None:
    start = as_number(to_node(time_info.get("Start_"))) or 0.0
    step = as_number(to_node(time_info.get("Increment_")))
    length = as_number(to_node(time_info.get("Length")))
    if step and step > 0 and length and length in data.shape:
        return StoredArray((int(length),), lambda: start + step * np.arange(length))
    return None


def _convert_table(frame: Any) -> Node:
    """Converts a pandas DataFrame, whose index is the time if it was a timetable."""
    units = list(frame.attrs.get("VariableUnits") or frame.attrs.get("varUnits") or [])
    if any(units) and len(units) != len(frame.columns):
        return matlab_object("table")
    fields: dict[str, Node] = {}
    if frame.index.dtype.kind in "mM":  # durations or dates
        fields[str(frame.index.name or "Time")] = to_node(frame.index.to_numpy())
    for name in frame.columns:
        values = frame[name].to_numpy()
        fields[str(name)] = "" if values.dtype.hasobject else to_node(values)
    for name, unit in zip(frame.columns, units, strict=False):
        node = fields[str(name)]
        if isinstance(node, StoredArray) and unit:
            node.attributes["unit"] = str(unit)
    return fields
