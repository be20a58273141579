"""Finds the signals in a tree of arrays, with their names, units and times.

A struct's field is `name.field`, a struct array's second element `name2`, a cell `name{2}`, a matrix's column `name:2`.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rtctl.errors import InputError, printable
from rtctl.importers.choices import Choices
from rtctl.importers.limits import MOST_COLUMNS, check_bytes
from rtctl.importers.nested.tree import (
    Items,
    Node,
    Opened,
    Other,
    StoredArray,
    number_in,
    of_numbers,
    text_in,
    texts_in,
)
from rtctl.importers.sample_rate_hints import decimated, said_step, says_decimation, says_factor
from rtctl.importers.table import RawColumn, Sheet, listed
from rtctl.importers.timing import Timing
from rtctl.importers.titles import FREQUENCY_NAME

_NARROW = 64  # columns of a matrix, or elements of a struct array
_VALUES = ("data", "values", "value")
_NAMES = ("name", "label", "long_name")
_UNITS = ("unit", "units", "yunits", "unit_string")
_TITLES = (
    "columns",
    "column_names",
    "colheaders",
    "names",
    "labels",
    "channels",
    "header",
    "headers",
)
_SETTINGS = re.compile(
    r"(?i).*(settings?|config(uration)?|cfg|param(eter)?s?|meta(data)?|info|header|options|setup)"
)
_PORT = re.compile(
    r"(?:.*/)?([^/]+)/(?:(?:Out|In)[0-9]*|Value)"
)  # a Simulink block's, as dSPACE names it


@dataclass(frozen=True)
class _Place:
    path: str = ""
    scope: tuple[str, ...] = ()
    steps: Mapping[str, float] = field(default_factory=dict)
    late: bool = False  # scripts count columns, so what plain variables and fields hold is numbered before the rest
    in_settings: bool = (
        False  # a rate there is that of the signals beside them, and not of a window or a filter
    )

    def inside(self, key: str) -> "_Place":
        return replace(self, path=f"{self.path}.{key}".lstrip("."))


def sheet_of(path: Path, tree: dict[str, Node], choices: Choices) -> Sheet:
    """The arrays are read here, once their size is known."""
    finder = _Finder(path)
    finder.visit(tree, _Place())
    finder.drop_complex_unless_response()
    sheet = Sheet(
        str(path),
        [series for _, series in sorted(finder.found, key=lambda entry: entry[0])],
        choices,
    )
    for series in sheet.channels:
        _ = series.loaded
    _shorten_names(sheet)
    for what, names in finder.left.items():
        sheet.note(f"left out, as {what}: {listed(names)}", routine=True)
    if finder.objects:
        sheet.advice = printable(_objects_advice(finder.objects))
        sheet.note(sheet.advice, routine=True)
    if not sheet.channels:
        raise InputError(
            f"{path}: holds no signal that rtctl can read: {'; '.join(sheet.notes) or 'name another file'}"
        )
    return sheet


def _objects_advice(objects: dict[str, Other]) -> str:
    name, first = next(iter(objects.items()))
    example = {
        "timeseries": f"t = {name}.Time; y = {name}.Data;",
        "Simulink.SimulationOutput": f"t = {name}.tout; y = {name}.NAME.Data;",
        "table": f"t = {name}.TIME; y = {name}.NAME;",
        "timetable": f"t = seconds({name}.Time); y = {name}.NAME;",
    }.get(first.matlab_class, "t = ...; y = ...;")
    named = "; ".join(f"{own} is {other.what}" for own, other in list(objects.items())[:4])
    more = f" ({len(objects)} objects in all)" if len(objects) > 4 else ""
    return f"{named}{more}. To use what it holds, save plain arrays in MATLAB: {example} save('plain.mat', 't', 'y')"


def _shorten_names(sheet: Sheet) -> None:
    """A struct that holds one signal, beside its time, lends it its name."""
    timing, inside = Timing(sheet), defaultdict(list)
    for series in sheet.channels:
        for depth in range(1, len(series.scope) + 1) if not timing.is_time(series) else ():
            inside[series.scope[depth - 1]].append(series)
    for name, (series, *others) in inside.items():
        series.aliases += () if others else (name,)
    titles = Counter(series.title for series in sheet.channels)
    for series in sheet.channels:
        if titles[series.title] > 1 and series.aliases:
            series.title, series.aliases = series.aliases[0], (*series.aliases, series.title)


def _under(keys: tuple[str, ...], fields: Mapping[str, Any]) -> Any:
    return next(
        (value for key in keys for own, value in fields.items() if own.lower() == key), None
    )


class _Finder:
    def __init__(self, path: Path) -> None:
        self._path, self._bytes = path, 0
        self.found: list[tuple[bool, RawColumn]] = []
        self.left: dict[str, list[str]] = defaultdict(list)
        self.objects: dict[str, Other] = {}
        self._complex: dict[str, list[RawColumn]] = defaultdict(
            list
        )  # the parts of each complex array

    def drop_complex_unless_response(self) -> None:
        """Complex numbers are of use only beside their frequencies."""
        parts = [part for array in self._complex.values() for part in array]
        real = [entry for entry in self.found if entry[1] not in parts]
        if parts and not any(
            FREQUENCY_NAME.fullmatch(series.name.rpartition(".")[2]) for _, series in real
        ):
            self.found = real
            self.left["not real numbers"] += self._complex

    def visit(
        self, node: Node, place: _Place, beside: Mapping[str, Any] | None = None
    ) -> list[RawColumn]:
        """`beside` is what the struct says of an array in it."""
        if isinstance(node, dict):
            return self._struct(node, replace(place, late=place.late or isinstance(node, Opened)))
        if isinstance(node, Items) and not texts_in(node):
            return self._items(node, place)
        if isinstance(node, StoredArray) and node.size > 1:
            return self._array(node, place, {**node.attributes, **(beside or {})})
        if isinstance(node, Other) and node.matlab_class:
            self.objects[place.path] = node
        else:
            self.left[
                node.what if isinstance(node, Other) else "texts, single numbers or empty"
            ].append(place.path)
        return []

    def _struct(self, fields: dict[str, Node], place: _Place) -> list[RawColumn]:
        settings = _settings_beside_signals(fields)
        steps = _steps_in(fields)
        if not steps and settings:
            steps = {**place.steps, **_steps_below(settings)}
        if place.in_settings:
            steps = {}
        place = replace(
            place,
            scope=(*place.scope, place.path) if place.path else (),
            steps=steps or place.steps,
        )
        values = _under(_VALUES, fields)
        described = bool(place.path) and isinstance(values, StoredArray)
        found = {}
        for key, node in fields.items():
            if described and key.lower() in (*_NAMES, *_UNITS) and isinstance(node, str):
                continue
            beside = _said_of(key, fields)
            if described and node is values:
                beside |= {
                    own: text for own, text in fields.items() if isinstance(text, str) and text
                }
                beside |= _factors_in(fields)
            inside = place.inside(key)
            if key in settings and _steps_below(settings):
                inside = replace(inside, steps={}, in_settings=True)
            found[key] = self.visit(node, inside, beside)
        if found.get("X") and found.get("Y") and not isinstance(fields["X"], StoredArray):
            _join_rasters(fields["Y"], found["X"], found["Y"], place)
        return [series for own in found.values() for series in own]

    def _items(self, node: Items, place: _Place) -> list[RawColumn]:
        if len(node.items) > _NARROW and (columns := _as_columns(node.items)) is not None:
            return self.visit(columns, replace(place, late=True))
        if not node.items:
            return self.visit("", place)
        found = []
        for number, item in enumerate(node.items, start=1):
            path = f"{place.path}{{{number}}}" if node.cells else f"{place.path}{number}"
            late = place.late or node.cells or node.by_reference or number > _NARROW
            found += self.visit(item, replace(place, path=path, late=late))
        return found

    def _array(self, array: StoredArray, place: _Place, said: Mapping[str, Any]) -> list[RawColumn]:
        shape = [length for length in array.shape if length > 1]
        rows, count = max(shape), math.prod(shape) // max(shape)
        if count > max(_NARROW, min(rows // 10, MOST_COLUMNS)):
            self.left["matrices that are too wide for signals"].append(place.path)
            return []
        self._bytes += (16 if array.is_complex else 8) * array.size
        check_bytes(self._path, self._bytes)
        if len(self.found) + count > MOST_COLUMNS:
            raise InputError(
                f"{self._path}: holds more than the limit of {MOST_COLUMNS:,} signals: save fewer"
            )
        columns = (
            np.moveaxis(np.reshape(array.load(), shape), shape.index(rows), 0)
            .reshape(rows, count)
            .T
        )
        name, units = text_in(_under(_NAMES, said)), _under(_UNITS, said)
        name = name.replace('"', "")
        titles, own_units = (
            own if len(own) == count else []
            for own in map(texts_in, (_under(_TITLES, said), units))
        )
        found = []
        for index, values in enumerate(columns):
            suffix = f":{index + 1}" if count > 1 else ""
            path, folder = place.path + suffix, text_in(_under(("path",), said))
            title = titles[index] if titles else name and name + suffix
            series = RawColumn(
                title or path,
                partial(np.asarray, values),
                own_units[index] if own_units else text_in(units),
            )
            series.aliases = (*([f"{folder}/{title}"] if folder else []), path) if title else ()
            if title and (port := _PORT.fullmatch(f"{folder}/{title}".replace('"', ""))):
                series.aliases += (port[1], text_in(_under(_NAMES, said)))
            series.scope, series.dated, series.said_steps = (
                place.scope,
                array.dated,
                _steps_in(said) or place.steps,
            )
            series.said_factors = _factors_in(said)
            series.first_untitled = count > 1 and not index and not title
            if array.is_complex:
                parts = _real_and_imaginary(series, values)
                self._complex[place.path] += parts
                found += parts
            else:
                found.append(series)
        self.found += [
            (place.late or count > _NARROW or len(shape) > 2, series) for series in found
        ]
        return found


def _real_and_imaginary(series: RawColumn, values: Any) -> list[RawColumn]:
    """The real part also answers to the name of the whole."""
    common = replace(series, stated_unit=series.own_unit, first_untitled=False)
    aliases = (*series.aliases, series.name)
    return [
        replace(
            common, title=f"{series.name}.real", load=partial(np.real, values), aliases=aliases
        ),
        replace(common, title=f"{series.name}.imag", load=partial(np.imag, values), aliases=()),
    ]


def _holds_arrays(node: Node) -> bool:
    if isinstance(node, dict):
        return any(map(_holds_arrays, node.values()))
    if isinstance(node, Items):
        return any(map(_holds_arrays, node.items))
    return isinstance(node, StoredArray) and node.size > 1


def _settings_beside_signals(fields: Mapping[str, Node]) -> dict[str, Node]:
    """The structs that are called settings, or hold no arrays. Any other may be a recording at a rate of its own."""
    settings: dict[str, Node] = {
        key: node
        for key, node in fields.items()
        if isinstance(node, dict) and (_SETTINGS.fullmatch(key) or not _holds_arrays(node))
    }
    has_signals = any(_holds_arrays(node) for key, node in fields.items() if key not in settings)
    return settings if has_signals else {}


def _steps_below(fields: Mapping[str, Node]) -> dict[str, float]:
    """Of these fields and of the structs among them, each by its path."""
    steps = _steps_in(fields)
    for key, node in fields.items():
        if isinstance(node, dict):
            steps |= {f"{key}.{name}": step for name, step in _steps_below(node).items()}
    return steps


def _steps_in(fields: Mapping[str, Any]) -> dict[str, float]:
    steps = {}
    for key, node in fields.items():
        name, unit = re.fullmatch(r"(.*?)(?:_(k?hz|[mun]?s))?", key, re.I | re.S).groups()  # type: ignore[union-attr]
        if said_step(name, 1.0, unit or "") and (
            step := said_step(name, number_in(node) or 0.0, unit or "")
        ):
            steps[key] = step
    for key, node in fields.items() if steps else ():
        steps |= decimated(steps, key, number_in(node) or 0.0) if says_decimation(key) else {}
    return steps


def _factors_in(fields: Mapping[str, Any]) -> dict[str, float]:
    numbers = {key: number_in(node) for key, node in fields.items() if says_factor(key)}
    return {
        key: number
        for key, number in numbers.items()
        if number and number != 1 and math.isfinite(number)
    }


def _said_of(key: str, fields: Mapping[str, Node]) -> dict[str, Any]:
    """`y_unit`, `units.y`, or a matrix's list of titles and of units."""
    lists = {
        own: node
        for own, node in fields.items()
        if own.lower() in (*_TITLES, *_UNITS) and texts_in(node)
    }
    units = _under(_UNITS, fields)
    unit = (
        fields.get(f"{key}_unit")
        or fields.get(f"{key}_units")
        or (isinstance(units, dict) and units.get(key))
    )
    if key.endswith("_values") and (
        items := fields.get(key.removesuffix("values") + "items")
    ):  # a block of pandas
        lists["columns"] = Items([items]) if isinstance(items, str) else items
    return lists | ({"unit": unit} if unit else {})


def _join_rasters(
    signals: Node, times: list[RawColumn], found: list[RawColumn], place: _Place
) -> None:
    """dSPACE keeps the times in `X`, and each signal of `Y` names its own by `XIndex`."""
    for time in times:
        time.is_time, time.scope = True, place.scope
    structs = signals.items if isinstance(signals, Items) else [signals]
    for number, struct in enumerate(structs, start=1):
        index = number_in(struct.get("XIndex")) if isinstance(struct, dict) else None
        if index in range(1, len(times) + 1) and index is not None:
            for series in found:
                if len(structs) == 1 or f"{place.path}.Y{number}".lstrip(".") in series.scope:
                    series.time = times[int(index) - 1]


def _as_columns(items: list[Node]) -> Node | None:
    """Cells of one number each, or a struct for each sample."""
    if all(isinstance(item, dict) for item in items):
        keys = list(items[0]) if isinstance(items[0], dict) else []
        columns = {
            key: _as_columns([item.get(key, "") for item in items if isinstance(item, dict)])
            for key in keys
        }
        return {key: own or "" for key, own in columns.items()} if any(columns.values()) else None
    numbers = [number_in(item) for item in items]
    return None if None in numbers else of_numbers(np.array(numbers))
