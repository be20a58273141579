"""Records: C structs with named fields, shared by Python and compiled code."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, Any, ClassVar, Self, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

from rtctl.contract.units import Unit


@dataclass(frozen=True)
class Stored:
    """Annotates a field whose C type is not the default (float64 or int64), or that is an array."""

    dtype: Any = None
    length: int | None = None
    logged: bool = True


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
    def labels(self) -> dict[str, int] | None:
        if isinstance(self.base, type) and issubclass(self.base, IntEnum):
            return {member.name.lower(): member.value for member in self.base}
        return None

    def __get__(self, record: "Record | None", owner: type) -> Any:
        if record is None:
            return self
        memory = record._memory[self.name]
        if self.dtype.names:
            return self.base.over(memory.view(np.uint8))
        return memory[0] if self.dtype.shape else memory.item(0)

    def __set__(self, record: "Record", value: Any) -> None:
        record._memory[self.name] = value._memory if isinstance(value, Record) else value


def _describe(name: str, annotation: Any, default: Any) -> RecordField:
    base, *notes = get_args(annotation) if get_origin(annotation) is Annotated else (annotation,)
    storage = [note for note in notes if isinstance(note, Stored)]
    unit = next((note.symbol for note in notes if isinstance(note, Unit)), "")
    element = next((note.dtype for note in storage if note.dtype is not None), None)
    length = next((note.length for note in storage if note.length is not None), None)
    if element is None:
        if isinstance(base, type) and issubclass(base, Record):
            element = base._dtype
        elif base is float or length is not None:
            element = np.float64
        elif isinstance(base, type) and issubclass(base, int):
            element = np.int64
        else:
            raise TypeError(f"field {name} cannot live in a record: make it a float or an int")
    dtype = np.dtype(element if length is None else (element, (length,)))
    logged = all(note.logged for note in storage) and not dtype.names and not dtype.shape
    return RecordField(name, annotation, base, dtype, unit, logged, default)


class Record:
    """Subclass with annotated fields. A field starts at its default, or at zero."""

    _fields: ClassVar[dict[str, RecordField]] = {}
    _dtype: ClassVar[np.dtype[Any]] = np.dtype([("_pad", np.int64)], align=True)
    _memory: NDArray[Any]

    def __init_subclass__(cls) -> None:
        own = {name: hint for name, hint in get_type_hints(cls, include_extras=True).items() if name[0] != "_"}
        cls._fields = {
            name: cls._fields[name]
            if name in cls._fields and name not in vars(cls)
            else _describe(name, hint, vars(cls).get(name))
            for name, hint in own.items()
        }
        for name, field in cls._fields.items():
            setattr(cls, name, field)
        members = [(name, field.dtype) for name, field in cls._fields.items()]
        # Records are copied in whole 8-byte words.
        if not any(dtype.alignment == 8 for _, dtype in members):
            members.append(("_pad", np.dtype(np.int64)))
        cls._dtype = np.dtype(members, align=True)

    def __init__(self, **values: Any) -> None:
        self._memory = np.zeros(1, self._dtype)
        defaults = {name: field.default for name, field in self._fields.items() if field.default is not None}
        for name, value in (defaults | values).items():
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
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in self._fields)})"


class Nothing(Record):
    """For a kernel with no gains or no state, or a driver with no signals of its own."""


def fields_of(record: Record | type[Record]) -> Mapping[str, RecordField]:
    return record._fields


def dtype_of(record: Record | type[Record]) -> np.dtype[Any]:
    return record._dtype


def memory_of(record: Record) -> NDArray[Any]:
    """The record as a structured array of one element; not a copy."""
    return record._memory


def offset_of(record: Record | type[Record], name: str) -> int:
    assert record._dtype.fields is not None
    return int(record._dtype.fields[name][1])


def address_of(record: Record) -> int:
    return int(record._memory.ctypes.data)
