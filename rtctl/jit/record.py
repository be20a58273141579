"""Records: C structs with named fields, shared by Python and compiled code.

    class Gains(Record):
        kp: float = 1.0
        weights: Annotated[float, Array(4)]

A record's memory is a NumPy structured array of one element, laid out as C would. Compiled code
gets its address, and Python reads and writes the same bytes through the fields. So that a field
may have any name, the operations on records are functions, such as `dtype_of`, and not methods.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from numbers import Integral
from typing import Annotated, Any, ClassVar, Self, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rtctl.units.quantities import Unit

MAX_ARRAY_VALUES = 65_536  # in one `Array`; empirical
WORD_BYTES = 8  # the tick copies records in whole words
_PADDING = ("_pad", np.dtype(np.int64))  # a member that aligns a record to a word


@dataclass(frozen=True)
class Stored:
    """Annotates a field with how it is stored, where that is not the default."""

    dtype: DTypeLike | None = None  # in place of float64 or int64
    length: int | None = None  # makes the field an array
    logged: bool = True


class Array:
    """Makes a field a vector or a matrix: `Annotated[Volts, Array(2, 4)]`. It is not logged."""

    def __init__(self, *shape: int) -> None:
        sizes_are_valid = all(isinstance(size, Integral) and size > 0 for size in shape)
        if len(shape) not in (1, 2) or not sizes_are_valid:
            raise TypeError(
                "an Array takes a length, or rows and columns: write Array(4) or Array(2, 4)"
            )
        if math.prod(shape) > MAX_ARRAY_VALUES:
            raise TypeError(
                f"an Array holds at most {MAX_ARRAY_VALUES:,} values: shorten it, or use a Table"
            )
        self.shape = tuple(map(int, shape))


UNLOGGED = Stored(logged=False)
Scratch = Annotated[float, UNLOGGED]  # a float that is no signal of the log


@dataclass(frozen=True)
class RecordField:
    """One field of a record class. As a descriptor, it reads and writes a record's memory."""

    name: str
    annotation: Any  # as it is written
    base: Any  # the annotation without its `Annotated` metadata
    dtype: np.dtype[Any]  # with the shape, for an array
    unit: str  # "" if none is stated
    logged: bool  # False for arrays, nested records and `UNLOGGED` fields
    default: Any  # None if there is none

    @property
    def metadata(self) -> tuple[object, ...]:
        """The annotation's metadata, such as a `Unit` or a `Stored`."""
        return tuple(getattr(self.annotation, "__metadata__", ()))

    @property
    def labels(self) -> dict[str, int] | None:
        """For an enumeration, each member's value by its name in lower case. Otherwise None."""
        if _is_subclass(self.base, IntEnum):
            return {member.name.lower(): member.value for member in self.base}
        return None

    def __get__(self, record: "Record | None", owner: type) -> Any:
        """Returns a copy of a number, and a view of an array, a record or a list of records."""
        if record is None:
            return self
        memory = record._memory[self.name]
        if get_origin(self.base) is list:
            (item_class,) = get_args(self.base)
            raw_bytes = memory.view(np.uint8).reshape(-1)
            offsets = range(0, len(raw_bytes), self.dtype.base.itemsize)
            return [item_class.over(raw_bytes, offset) for offset in offsets]
        if self.dtype.names:
            return self.base.over(memory.view(np.uint8))
        if self.dtype.shape:
            return memory[0]
        return memory.item(0)

    def __set__(self, record: "Record", value: object) -> None:
        if not isinstance(value, Record):
            record._memory[self.name] = value
        elif type(value) is self.base and self.dtype.names:
            # As bytes, since NumPy would copy it field by field.
            record._memory[self.name].view(np.uint8)[:] = value._memory.view(np.uint8)
        else:
            record._memory[self.name] = value._memory


def _is_subclass(annotation: object, parent: type) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, parent)


def _make_field(name: str, annotation: object, default: object) -> RecordField:
    """Returns the field that an annotation describes. Raises `TypeError` if it has no C type."""
    base = annotation
    metadata: list[object] = []
    if get_origin(annotation) is Annotated:
        base, *metadata = get_args(annotation)
    if isinstance(base, Array):
        raise TypeError(
            f"field {name} needs the type of its values: write Annotated[float, Array(...)]"
        )
    dtype = _field_dtype(name, base, metadata)
    unit = next((item.symbol for item in metadata if isinstance(item, Unit)), "")
    is_scalar = not dtype.names and not dtype.shape
    logged = is_scalar and all(item.logged for item in metadata if isinstance(item, Stored))
    return RecordField(name, annotation, base, dtype, unit, logged, default)


def _field_dtype(name: str, base: Any, metadata: Sequence[object]) -> np.dtype[Any]:
    """Returns a field's C type. Where its metadata state a thing twice, the first counts."""
    storage = [item for item in metadata if isinstance(item, Stored)]
    stated_dtypes = [item.dtype for item in storage if item.dtype is not None]
    stated_lengths = [item.length for item in storage if item.length is not None]
    stated_shapes = [item.shape for item in metadata if isinstance(item, Array)]

    shape: tuple[int, ...] = ()
    if stated_shapes:
        shape = stated_shapes[0]
    elif stated_lengths:
        shape = (stated_lengths[0],)

    element: DTypeLike
    if stated_dtypes:
        element = stated_dtypes[0]
    elif _is_subclass(base, Record):
        element = dtype_of(base)
    elif shape and get_origin(base) is list and issubclass(get_args(base)[0], Record):
        element = dtype_of(get_args(base)[0])
    elif _is_subclass(base, int) and not stated_lengths:
        element = np.int64
    elif base is float or shape:
        element = np.float64
    else:
        raise TypeError(
            f"field {name} cannot live in a record: make it a float or an int, or an Array of them"
        )
    if shape:
        return np.dtype((element, shape))
    return np.dtype(element)


class Record:
    """Subclass it with annotated fields. A field starts at its default, or at zero."""

    _fields: ClassVar[dict[str, RecordField]] = {}
    _dtype: ClassVar[np.dtype[np.void]] = np.dtype([_PADDING], align=True)
    _defaults: ClassVar[dict[str, object]] = {}
    _memory: NDArray[Any]

    def __init_subclass__(cls) -> None:
        inherited_fields = cls._fields
        fields = {}
        for name, annotation in get_type_hints(cls, include_extras=True).items():
            if name.startswith("_"):
                continue
            if name in inherited_fields and name not in vars(cls):
                fields[name] = inherited_fields[name]
            else:
                fields[name] = _make_field(name, annotation, default=vars(cls).get(name))

        cls._fields = fields
        cls._defaults = {}
        for name, field in fields.items():
            setattr(cls, name, field)
            if field.default is not None:
                cls._defaults[name] = field.default

        members = [(name, field.dtype) for name, field in fields.items()]
        if not any(dtype.alignment == WORD_BYTES for _, dtype in members):
            members.append(_PADDING)
        cls._dtype = np.dtype(members, align=True)

    def __init__(self, **values: object) -> None:
        self._memory = np.zeros(1, self._dtype)
        for name, value in (self._defaults | values).items():
            if name not in self._fields:
                raise TypeError(f"{type(self).__name__} has no field {name}")
            setattr(self, name, value)

    @classmethod
    def over(cls, buffer: Any, offset: int = 0) -> Self:
        """Returns a view of the record at a byte offset in `buffer`, such as shared memory.

        The bytes are left as they are: no default is written.
        """
        record = cls.__new__(cls)
        record._memory = np.frombuffer(buffer, cls._dtype, count=1, offset=offset)
        return record

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._fields)
        return f"{type(self).__name__}({values})"


R = TypeVar("R", bound=Record)


class Nothing(Record):
    """An empty record: for a kernel without gains or state, or a driver without signals."""


def fields_of(record: Record | type[Record]) -> Mapping[str, RecordField]:
    """Returns the fields by name, in the order in which they lie in memory."""
    return record._fields


def dtype_of(record: Record | type[Record]) -> np.dtype[Any]:
    """Returns the layout as a NumPy structured type, whose size is a whole number of words."""
    return record._dtype


def memory_of(record: Record) -> NDArray[Any]:
    """Returns a view of the record as a structured array of one element."""
    return record._memory


def copy_of(record: R) -> R:
    """Returns a copy with memory of its own, equal byte for byte."""
    return record.over(record._memory.view(np.uint8).copy())


def offset_of(record: Record | type[Record], name: str) -> int:
    """Returns the number of bytes from the start of the record to a field."""
    assert record._dtype.fields is not None
    _, offset, *_ = record._dtype.fields[name]
    return int(offset)


def address_of(record: Record) -> int:
    """Returns the address of the record's memory, which is valid while the record lives."""
    return int(record._memory.ctypes.data)
