"""A kernel: a record of gains, a record of state, and one step function."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from types import GenericAlias
from typing import Annotated, Any, NamedTuple, TypeVar

import numpy as np
from pydantic import BeforeValidator, create_model

from rtctl.contract.options import Options
from rtctl.contract.sample import Sample
from rtctl.contract.table import Table, tables_in
from rtctl.jit.checked import compiled_step
from rtctl.jit.compiler import Compiled
from rtctl.jit.record import Record, RecordField, dtype_of, fields_of
from rtctl.units.quantities import Unit

MOST_ARRAY_GAINS = 4096  # values in one array: the log keeps them as text too

G = TypeVar("G", bound=Record)
S = TypeVar("S", bound=Record)


class Site(NamedTuple):
    """Where in an experiment a kernel or a block stands."""

    inputs: int  # the number of signals that it reads
    period: float  # s between its steps
    duration: float


class KernelOptions(Options):
    """A kernel's YAML keys, where they are not simply its gains."""

    def gains(self) -> dict[str, Any]:
        """The value of each field of the gains record."""
        return dict(self)

    def gains_at(self, site: Site) -> dict[str, Any]:
        """For gains that depend on the rate. Raises `FieldError` for what does not fit."""
        return self.gains()


@dataclass(frozen=True)
class Kernel:
    step: Compiled
    gains: type[Record]
    state: type[Record]
    options: type[KernelOptions]
    version: int

    def __post_init__(self) -> None:
        for name in tables_in(self.state):
            raise TypeError(f"{name} is a Table, which cannot change: move it to the gains")
        if dtype_of(Table) in (
            dtype_of(self.gains),
            dtype_of(self.state),
        ):  # a file could then give its address
            raise TypeError(
                "a Table cannot be the gains or the state themselves: make it a field of the gains"
            )


def kernel(
    gains: type[G], state: type[S], *, options: type[KernelOptions] | None = None, version: int = 1
) -> Callable[[Callable[[G, S, Sample], None]], Kernel]:
    """Makes a kernel of `step(gains, state, sample)`.

    A controller sets `sample.control`, a differentiator `sample.velocity`. Without `options`, the YAML keys
    are the fields of `gains`. Raise `version` whenever the arithmetic changes: replay reports it.
    """

    def make(step: Callable[[G, S, Sample], None]) -> Kernel:
        return Kernel(
            compiled_step(step, (gains, state, Sample)),
            gains,
            state,
            options or keys_of(gains),
            version,
        )

    return make


def keys_of(gains: type[Record]) -> type[KernelOptions]:
    """A table has a key too, but the loader reads that."""
    keys: dict[str, Any] = {}
    for name, field in fields_of(gains).items():
        if field.dtype.shape:
            keys[name] = _array_key(field)
        elif field.base is not Table:
            keys[name] = (
                _number(field.base, field.notes),
                ... if field.default is None else field.default,
            )
    return create_model(gains.__name__, __base__=KernelOptions, **keys)


def _number(base: Any, notes: Sequence[Any]) -> Any:
    if base is float and not any(isinstance(note, Unit) for note in notes):
        notes = [*notes, Unit("")]
    return Annotated[base, *notes] if notes else base


def _array_key(field: RecordField) -> tuple[Any, Any]:
    shape = field.dtype.shape
    if math.prod(shape) > MOST_ARRAY_GAINS:
        raise TypeError(
            f"{field.name} has more than the {MOST_ARRAY_GAINS:,} values that a gain may: make it a Table"
        )
    kind = _number(float if field.dtype.base.kind == "f" else int, field.notes)
    for _ in shape:
        kind = GenericAlias(tuple, (kind, ...))
    default = ... if field.default is None else np.broadcast_to(field.default, shape).tolist()
    return Annotated[kind, BeforeValidator(partial(_shaped, shape))], default


def _shaped(shape: tuple[int, ...], value: Any) -> Any:
    """A row or a column may stand for a vector, and the reverse: an LQR's gain is a matrix of one row."""
    given = np.array(value, dtype=object)
    ragged = any(isinstance(item, list | tuple) for item in given.flat)
    if ragged or [size for size in given.shape if size != 1] != [
        size for size in shape if size != 1
    ]:
        found = "has rows of different lengths" if ragged else f"has {_described(given.shape)}"
        example = "[1, 2, ...]" if len(shape) == 1 else "[[1, 2, ...], [3, 4, ...], ...]"
        raise ValueError(f'{found}: give {_described(shape)}, like "{example}"')
    return given.reshape(shape).tolist()


def _described(shape: tuple[int, ...]) -> str:
    if len(shape) == 2:
        return f"{shape[0]} row{'s' if shape[0] != 1 else ''} of {shape[1]}"
    return "one value" if shape in ((), (1,)) else f"{' by '.join(map(str, shape))} values"
