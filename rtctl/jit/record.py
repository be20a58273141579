"""Records: C structs with named fields, shared by Python and compiled code."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from numbers import Integral
from typing import Annotated, Any, ClassVar, Self, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

from rtctl.units.quantities import Unit

MOST_ARRAY_VALUES = 65_536


@dataclass(frozen=True)
class Stored:
    """Annotates a field whose C type is not the default (float64 or int64), or that is an array."""

    dtype: Any = None
    length: int | None = None
    logged: bool = True


class Array:
    """Makes a field a vector or a matrix of what it annotates: `Annotated[Volts, Array(2, 4)]`. It is not logged."""

    def __init__(self, *shape: int) -> None:
        if len(shape) not in (1, 2) or not all(
            isinstance(size, Integral) and size > 0 for size in shape
        ):
            raise TypeError(
                "an Array takes a length, or rows and columns: write Array(4) or Array(2, 4)"
            )
        if math.prod(shape) > MOST_ARRAY_VALUES:
            raise TypeError(
                f"an Array holds at most {MOST_ARRAY_VALUES:,} values: shorten it, or use a Table"
            )
        self.shape = tuple(map(int, shape))


UNLOGGED = Stored(logged=False)
Scratch = Annotated[float, UNLOGGED]


@dataclass(frozen=True)
class RecordField:
    """One field of a record. As a descriptor, it reads and writes the record's memory."""

    name: str
    annotation: Any
    base: Any
    dtype: np.dtype[Any]
    unit: str
    logged: bool
    default: Any

    @property
    def notes(self) -> tuple[Any, ...]:
        return tuple(getattr(self.annotation, "__metadata__", ()))

    @property
    def labels(self) -> dict[str, int] | None:
        if isinstance(self.base, type) and issubclass(self.base, IntEnum):
            return {member.name.lower(): member.value for member in self.base}
        return None

    def __get__(self, record: "Record | None", owner: type) -> Any:
        if record is None:
            return self
        memory = record._memory[self.name]
        if get_origin(self.base) is list:
            words, size = memory.view(np.uint8).reshape(-1), self.dtype.base.itemsize
            return [get_args(self.base)[0].over(words, at) for at in range(0, len(words), size)]
        if self.dtype.names:
            return self.base.over(memory.view(np.uint8))
        return memory[0] if self.dtype.shape else memory.item(0)

    def __set__(self, record: "Record", value: Any) -> None:
        if type(value) is self.base and self.dtype.names:  # NumPy would copy it field by field
            record._memory[self.name].view(np.uint8)[:] = value._memory.view(np.uint8)
        else:
            record._memory[self.name] = value._memory if isinstance(value, Record) else value


def _describe(name: str, annotation: Any, default: Any) -> RecordField:
    base, *notes = get_args(annotation) if get_origin(annotation) is Annotated else (annotation,)
    storage = [note for note in notes if isinstance(note, Stored)]
    unit = next((note.symbol for note in notes if isinstance(note, Unit)), "")
    element = next((note.dtype for note in storage if note.dtype is not None), None)
    length = next((note.length for note in storage if note.length is not None), None)
    shape = next(
        (note.shape for note in notes if isinstance(note, Array)),
        () if length is None else (length,),
    )
    if isinstance(base, Array):
        raise TypeError(
            f"field {name} needs the type of its values: write Annotated[float, Array(...)]"
        )
    if element is None:
        if isinstance(base, type) and issubclass(base, Record):
            element = base._dtype
        elif shape and get_origin(base) is list and issubclass(get_args(base)[0], Record):
            element = get_args(base)[0]._dtype
        elif isinstance(base, type) and issubclass(base, int) and length is None:
            element = np.int64
        elif base is float or shape:
            element = np.float64
        else:
            raise TypeError(
                f"field {name} cannot live in a record: make it a float or an int, or an Array of them"
            )
    dtype = np.dtype((element, shape) if shape else element)
    logged = all(note.logged for note in storage) and not dtype.names and not dtype.shape
    return RecordField(name, annotation, base, dtype, unit, logged, default)


class Record:
    """Subclass with annotated fields. A field starts at its default, or at zero."""

    _fields: ClassVar[dict[str, RecordField]] = {}
    _dtype: ClassVar[np.dtype[Any]] = np.dtype([("_pad", np.int64)], align=True)
    _defaults: ClassVar[dict[str, Any]] = {}
    _memory: NDArray[Any]

    def __init_subclass__(cls) -> None:
        own = {
            name: hint
            for name, hint in get_type_hints(cls, include_extras=True).items()
            if name[0] != "_"
        }
        cls._fields = {
            name: cls._fields[name]
            if name in cls._fields and name not in vars(cls)
            else _describe(name, hint, vars(cls).get(name))
            for name, hint in own.items()
        }
        for name, field in cls._fields.items():
            setattr(cls, name, field)
        cls._defaults = {
            name: field.default for name, field in cls._fields.items() if field.default is not None
        }
        members = [(name, field.dtype) for name, field in cls._fields.items()]
        # Records are copied in whole 8-byte words.
        if not any(dtype.alignment == 8 for _, dtype in members):
            members.append(("_pad", np.dtype(np.int64)))
        cls._dtype = np.dtype(members, align=True)

    def __init__(self, **values: Any) -> None:
        self._memory = np.zeros(1, self._dtype)
        for name, value in (self._defaults | values).items():
            if name not in self._fields:
                raise TypeError(f"{type(self).__name__} has no field {name}")
            setattr(self, name, value)

    @classmethod
    def over(cls, buffer: Any, offset: int = 0) -> Self:
        """The record that lies in `buffer`, such as shared memory, left as it is."""
        record = cls.__new__(cls)
        record._memory = np.frombuffer(buffer, cls._dtype, count=1, offset=offset)
        return record

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in self._fields)})"
        )


R = TypeVar("R", bound=Record)


class Nothing(Record):
    """For a kernel with no gains or no state, or a driver with no signals of its own."""


def fields_of(record: Record | type[Record]) -> Mapping[str, RecordField]:
    return record._fields


def dtype_of(record: Record | type[Record]) -> np.dtype[Any]:
    return record._dtype


def memory_of(record: Record) -> NDArray[Any]:
    """The record as a structured array of one element; not a copy."""
    return record._memory


def copy_of(record: R) -> R:
    return record.over(record._memory.view(np.uint8).copy())


def offset_of(record: Record | type[Record], name: str) -> int:
    assert record._dtype.fields is not None
    return int(record._dtype.fields[name][1])


def address_of(record: Record) -> int:
    return int(record._memory.ctypes.data)
