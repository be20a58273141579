"""Finds the signals in a tree of arrays, with their names, units and times.

A struct's field is called `name.field`, a struct array's second element `name2`, a cell `name{2}`,
and a matrix's column `name:2`.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from rtctl.errors import InputError, printable
from rtctl.importers.choices import ReadOptions
from rtctl.importers.limits import MAX_COLUMNS, check_bytes
from rtctl.importers.metadata import (
    DECIMATION_NAME,
    is_factor_name,
    step_from_setting,
    steps_after_decimation,
)
from rtctl.importers.nested.tree import (
    Attribute,
    Node,
    NodeList,
    ObjectContents,
    StoredArray,
    Unreadable,
    as_number,
    as_text,
    as_texts,
    children_of,
    to_node,
)
from rtctl.importers.sheet import RawColumn, Sheet, format_names
from rtctl.importers.timing import Timing
from rtctl.importers.titles import FREQUENCY_NAME
from rtctl.numerics.arrays import Spectrum, Values

# What describes an array: its attributes, and fields of the struct that holds it.
_Metadata = Mapping[str, Node | Attribute]

# A wider matrix holds signals only if it is much longer, and a longer list holds samples.
_MAX_USUAL_WIDTH = 64  # empirical
_MIN_ROWS_PER_COLUMN = 10  # empirical
_MAX_LISTED_OBJECTS = 4

# The lower-case names of the fields and attributes that have a meaning, in order of preference.
_VALUE_KEYS = ("data", "values", "value")
_NAME_KEYS = ("name", "label", "long_name")
_UNIT_KEYS = ("unit", "units", "yunits", "unit_string")
_TITLE_KEYS = (
    "columns",
    "column_names",
    "colheaders",
    "names",
    "labels",
    "channels",
    "header",
    "headers",
)
_SETTINGS_NAME = re.compile(
    r"(?i).*(settings?|config(uration)?|cfg|param(eter)?s?|meta(data)?|info|header|options|setup)"
)
_UNIT_SUFFIX = re.compile(r"(?i)_(k?hz|[mun]?s)\Z")  # as in rate_kHz
# A Simulink block's port, as dSPACE names it
_BLOCK_PORT = re.compile(r"(?:.*/)?(?P<block>[^/]+)/(?:(?:Out|In)[0-9]*|Value)")
# MATLAB commands that extract a time and a signal from the object {0}
_EXTRACTION_COMMANDS = {
    "timeseries": "t = {0}.Time; y = {0}.Data;",
    "Simulink.SimulationOutput": "t = {0}.tout; y = {0}.NAME.Data;",
    "table": "t = {0}.TIME; y = {0}.NAME;",
    "timetable": "t = seconds({0}.Time); y = {0}.NAME;",
}


@dataclass(frozen=True)
class _Context:
    """Where a node lies in the tree, and what it inherits from the structs around it."""

    path: str = ""
    scope: tuple[str, ...] = ()
    steps: Mapping[str, float] = field(default_factory=dict)
    # Scripts count columns, so those of plain variables and fields are numbered before the rest.
    is_numbered_last: bool = False
    # A rate among settings is that of the signals beside them, not of a window or filter in them.
    is_in_settings: bool = False

    def enter_field(self, key: str) -> "_Context":
        return replace(self, path=f"{self.path}.{key}".lstrip("."))


def tree_to_sheet(path: Path, tree: dict[str, Node], choices: ReadOptions) -> Sheet:
    """Loads the tree's signals, and notes what is left out. Raises `InputError` if it has none."""
    finder = _SignalFinder(path)
    finder.visit(tree, _Context())
    finder.drop_complex_without_frequency()
    columns = sorted(finder.columns, key=lambda column: column in finder.numbered_last)
    sheet = Sheet(str(path), columns, choices)
    for column in columns:
        _ = column.loaded  # while the file is open
    _assign_short_names(sheet)
    for description, names in finder.left_out.items():
        sheet.note(f"left out, as {description}: {format_names(names)}", routine=True)
    if finder.objects:
        sheet.missing_column_hint = printable(_explain_objects(finder.objects))
        sheet.note(sheet.missing_column_hint, routine=True)
    if not columns:
        explanation = "; ".join(sheet.notes) or "name another file"
        raise InputError(f"{path}: holds no signal that rtctl can read: {explanation}")
    return sheet


def _explain_objects(objects: dict[str, Unreadable]) -> str:
    """Names the objects that were not opened, with commands that save the first as plain arrays."""
    findings = [f"{name} is {node.description}" for name, node in objects.items()]
    text = "; ".join(findings[:_MAX_LISTED_OBJECTS])
    if len(objects) > _MAX_LISTED_OBJECTS:
        text += f" ({len(objects)} objects in all)"
    name, first = next(iter(objects.items()))
    commands = _EXTRACTION_COMMANDS.get(first.matlab_class, "t = ...; y = ...;").format(name)
    return (
        f"{text}. To use what it holds, save plain arrays in MATLAB: "
        f"{commands} save('plain.mat', 't', 'y')"
    )


def _assign_short_names(sheet: Sheet) -> None:
    """Lets a struct's only signal answer to the struct's name, and makes repeated titles unique."""
    timing = Timing(sheet)
    signals_by_struct = defaultdict(list)
    for column in sheet.columns:
        if not timing.is_time(column):
            for struct_path in column.scope:
                signals_by_struct[struct_path].append(column)
    for struct_path, signals in signals_by_struct.items():
        if len(signals) == 1:
            signals[0].aliases += (struct_path,)
    title_counts = Counter(column.title for column in sheet.columns)
    for column in sheet.columns:
        if title_counts[column.title] > 1 and column.aliases:
            column.aliases += (column.title,)
            column.title = column.aliases[0]


class _SignalFinder:
    """Walks a tree, and collects its columns and the names of what it leaves out."""

    def __init__(self, path: Path) -> None:
        self.columns: list[RawColumn] = []
        self.numbered_last: set[RawColumn] = set()
        self.left_out: dict[str, list[str]] = defaultdict(list)  # paths, by the reason
        self.objects: dict[str, Unreadable] = {}  # MATLAB's, by path
        self._path = path
        self._byte_count = 0
        self._complex_parts: dict[RawColumn, str] = {}  # each one's array

    def visit(
        self, node: Node, context: _Context, metadata: _Metadata | None = None
    ) -> list[RawColumn]:
        """Collects and returns the node's columns. `metadata` is what its struct says of it."""
        if isinstance(node, ObjectContents):
            context = replace(context, is_numbered_last=True)
        if isinstance(node, dict):
            return self._visit_struct(node, context)
        if isinstance(node, NodeList) and not as_texts(node):
            return self._visit_list(node, context)
        if isinstance(node, StoredArray) and node.size > 1:
            return self._visit_array(node, context, {**node.attributes, **(metadata or {})})
        if not isinstance(node, Unreadable):
            self.left_out["texts, single numbers or empty"].append(context.path)
        elif node.matlab_class:
            self.objects[context.path] = node
        else:
            self.left_out[node.description].append(context.path)
        return []

    def drop_complex_without_frequency(self) -> None:
        """Leaves out complex arrays, unless a column of frequencies makes them a response."""
        real = [column for column in self.columns if column not in self._complex_parts]
        field_names = (column.name.rpartition(".")[2] for column in real)
        if self._complex_parts and not any(map(FREQUENCY_NAME.fullmatch, field_names)):
            self.columns = real
            self.left_out["not real numbers"] += dict.fromkeys(self._complex_parts.values())

    def _visit_struct(self, fields: dict[str, Node], context: _Context) -> list[RawColumn]:
        settings = _find_settings_structs(fields)
        steps = _find_steps(fields)
        if not steps and settings:
            steps = {**context.steps, **_find_nested_steps(settings)}
        if steps and not context.is_in_settings:
            context = replace(context, steps=steps)
        if context.path:
            context = replace(context, scope=(*context.scope, context.path))

        # A struct such as {data, name, unit} is one signal, which its other fields describe.
        values = _look_up(_VALUE_KEYS, fields)
        is_one_signal = bool(context.path) and isinstance(values, StoredArray)
        columns_by_field = {}
        for key, node in fields.items():
            if is_one_signal and key.lower() in _NAME_KEYS + _UNIT_KEYS and isinstance(node, str):
                continue
            metadata = _metadata_of_field(key, fields)
            if is_one_signal and node is values:
                metadata |= {
                    name: text for name, text in fields.items() if isinstance(text, str) and text
                }
                metadata |= _find_factors(fields)
            field_context = context.enter_field(key)
            if key in settings and _find_nested_steps(settings):
                field_context = replace(field_context, steps={}, is_in_settings=True)
            columns_by_field[key] = self.visit(node, field_context, metadata)

        times = columns_by_field.get("X")
        signals = columns_by_field.get("Y")
        if times and signals and not isinstance(fields["X"], StoredArray):
            _link_dspace_times(fields["Y"], times, signals, context)
        return list(chain.from_iterable(columns_by_field.values()))

    def _visit_list(self, node: NodeList, context: _Context) -> list[RawColumn]:
        if len(node.items) > _MAX_USUAL_WIDTH:
            arrays = _samples_to_arrays(node.items)
            if arrays is not None:
                return self.visit(arrays, replace(context, is_numbered_last=True))
        if not node.items:
            return self.visit("", context)
        columns = []
        for number, item in enumerate(node.items, start=1):
            suffix = f"{{{number}}}" if node.is_cell_array else str(number)
            item_context = replace(context, path=context.path + suffix)
            if node.is_cell_array or node.is_by_reference or number > _MAX_USUAL_WIDTH:
                item_context = replace(item_context, is_numbered_last=True)
            columns += self.visit(item, item_context)
        return columns

    def _visit_array(
        self, array: StoredArray, context: _Context, metadata: _Metadata
    ) -> list[RawColumn]:
        """Makes columns along the array's longest dimension."""
        shape = [length for length in array.shape if length > 1]
        row_count = max(shape)
        width = array.size // row_count
        if width > max(_MAX_USUAL_WIDTH, min(row_count // _MIN_ROWS_PER_COLUMN, MAX_COLUMNS)):
            self.left_out["matrices that are too wide for signals"].append(context.path)
            return []
        self._check_limits(array, width)
        rows_first = np.moveaxis(np.reshape(array.load(), shape), shape.index(row_count), 0)
        columns = []
        for index, values in enumerate(rows_first.reshape(row_count, width).T):
            column = _make_column(values, index, width, context, metadata)
            column.is_time_of_day = array.is_time_of_day
            if array.is_complex:
                parts = _split_complex(column, values)
                self._complex_parts |= dict.fromkeys(parts, context.path)
                columns += parts
            else:
                columns.append(column)
        self.columns += columns
        if context.is_numbered_last or width > _MAX_USUAL_WIDTH or len(shape) > 2:
            self.numbered_last.update(columns)
        return columns

    def _check_limits(self, array: StoredArray, width: int) -> None:
        item_size = np.dtype(complex if array.is_complex else float).itemsize
        self._byte_count += item_size * array.size
        check_bytes(self._path, self._byte_count)
        if len(self.columns) + width > MAX_COLUMNS:
            raise InputError(
                f"{self._path}: holds more than the limit of {MAX_COLUMNS:,} signals: save fewer"
            )


def _make_column(
    values: Values, index: int, width: int, context: _Context, metadata: _Metadata
) -> RawColumn:
    """Makes one of an array's `width` columns. It goes by its label, or else by its path."""
    suffix = f":{index + 1}" if width > 1 else ""
    path = context.path + suffix
    name = as_text(_look_up(_NAME_KEYS, metadata))
    unquoted_name = name.replace('"', "")
    titles = as_texts(_look_up(_TITLE_KEYS, metadata))
    label = ""
    if len(titles) == width:
        label = titles[index]
    elif unquoted_name:
        label = unquoted_name + suffix
    unit_node = _look_up(_UNIT_KEYS, metadata)
    units = as_texts(unit_node)

    aliases = []
    if label:
        folder = as_text(_look_up(("path",), metadata))
        if folder:
            aliases.append(f"{folder}/{label}")
        aliases.append(path)
        port = _BLOCK_PORT.fullmatch(f"{folder}/{label}".replace('"', ""))
        if port:
            aliases += [port["block"], name]
    return RawColumn(
        label or path,
        partial(np.asarray, values),
        stated_unit=units[index] if len(units) == width else as_text(unit_node),
        scope=context.scope,
        aliases=tuple(aliases),
        is_untitled_first=width > 1 and index == 0 and not label,
        stated_steps=_find_steps(metadata) or context.steps,
        stated_factors=_find_factors(metadata),
    )


def _split_complex(column: RawColumn, values: Spectrum) -> list[RawColumn]:
    """Returns the real part, which also answers to the column's name, and the imaginary part."""
    template = replace(column, stated_unit=column.file_unit, is_untitled_first=False)
    real = replace(
        template,
        title=f"{column.name}.real",
        load=lambda: values.real,
        aliases=(*column.aliases, column.name),
    )
    imaginary = replace(template, title=f"{column.name}.imag", load=lambda: values.imag, aliases=())
    return [real, imaginary]


def _look_up(keys: tuple[str, ...], fields: _Metadata) -> Node | Attribute | None:
    """Returns the field for the first of the lower-case `keys` that is there, in any case."""
    for key in keys:
        for name, node in fields.items():
            if name.lower() == key:
                return node
    return None


def _holds_arrays(node: Node) -> bool:
    if isinstance(node, StoredArray):
        return node.size > 1
    return any(map(_holds_arrays, children_of(node)))


def _find_settings_structs(fields: Mapping[str, Node]) -> dict[str, Node]:
    """Returns the structs beside signals that are called settings, or that hold no arrays.

    Any other struct may be a recording at a rate of its own.
    """
    settings: dict[str, Node] = {
        key: node
        for key, node in fields.items()
        if isinstance(node, dict) and (_SETTINGS_NAME.fullmatch(key) or not _holds_arrays(node))
    }
    has_signals = any(_holds_arrays(node) for key, node in fields.items() if key not in settings)
    return settings if has_signals else {}


def _find_steps(fields: _Metadata) -> dict[str, float]:
    """Returns the time steps in s that scalars such as `fs` or `dt_ms` state, by their key."""
    steps = {}
    for key, node in fields.items():
        suffix = _UNIT_SUFFIX.search(key)
        name = _UNIT_SUFFIX.sub("", key)
        unit = suffix[1] if suffix else ""
        if not step_from_setting(name, 1.0, unit):  # no other scalar needs to be loaded
            continue
        step = step_from_setting(name, as_number(node) or 0.0, unit)
        if step:
            steps[key] = step
    for key, node in fields.items():
        if steps and DECIMATION_NAME.fullmatch(key):
            steps |= steps_after_decimation(steps, key, as_number(node) or 0.0)
    return steps


def _find_nested_steps(fields: Mapping[str, Node]) -> dict[str, float]:
    """Returns the steps of these fields and of all structs among them, by their path."""
    steps = _find_steps(fields)
    for key, node in fields.items():
        if isinstance(node, dict):
            steps |= {f"{key}.{name}": step for name, step in _find_nested_steps(node).items()}
    return steps


def _find_factors(fields: _Metadata) -> dict[str, float]:
    """Returns the gains and the like that would change the values, by their key."""
    factors = {}
    for key in filter(is_factor_name, fields):
        factor = as_number(fields[key])
        if factor and factor != 1 and math.isfinite(factor):
            factors[key] = factor
    return factors


def _metadata_of_field(key: str, fields: Mapping[str, Node]) -> dict[str, Node | Attribute]:
    """Collects what a struct says of its field y: `y_unit`, `units.y`, lists of titles or units."""
    metadata: dict[str, Node | Attribute] = {
        name: node
        for name, node in fields.items()
        if name.lower() in _TITLE_KEYS + _UNIT_KEYS and as_texts(node)
    }
    if key.endswith("_values"):  # pandas keeps block0_values beside block0_items
        titles = fields.get(key.removesuffix("values") + "items")
        if titles:
            metadata["columns"] = [titles] if isinstance(titles, str) else titles
    unit = fields.get(f"{key}_unit") or fields.get(f"{key}_units")
    units = _look_up(_UNIT_KEYS, fields)
    if not unit and isinstance(units, dict):
        unit = units.get(key)
    if unit:
        metadata["unit"] = unit
    return metadata


def _link_dspace_times(
    y_node: Node, times: list[RawColumn], signals: list[RawColumn], context: _Context
) -> None:
    """Gives each signal of dSPACE's `Y` the time in `X` that its `XIndex` names, from 1."""
    for time in times:
        time.is_time = True
        time.scope = context.scope
    structs = y_node.items if isinstance(y_node, NodeList) else [y_node]
    for number, struct in enumerate(structs, start=1):
        if not isinstance(struct, dict):
            continue
        time_number = as_number(struct.get("XIndex"))
        if time_number is None or time_number not in range(1, len(times) + 1):
            continue
        struct_path = context.enter_field(f"Y{number}").path
        for signal in signals:
            if len(structs) == 1 or struct_path in signal.scope:
                signal.time = times[int(time_number) - 1]


def _samples_to_arrays(items: list[Node]) -> Node | None:
    """Turns a list of scalars into an array, and a list of structs into a struct of arrays.

    Returns None if the list holds no such samples.
    """
    structs = [item for item in items if isinstance(item, dict)]
    if len(structs) < len(items):
        numbers = list(map(as_number, items))
        return None if None in numbers else to_node(np.array(numbers))
    arrays: dict[str, Node] = {}
    for key in structs[0]:
        arrays[key] = _samples_to_arrays([struct.get(key, "") for struct in structs]) or ""
    return arrays if any(arrays.values()) else None
