"""A kernel: a record of gains, a record of state, and one step function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

from pydantic import create_model

from rtctl.contract.compiler import Compiled
from rtctl.contract.options import Options
from rtctl.contract.record import Record, fields_of
from rtctl.contract.sample import Sample
from rtctl.contract.units import Unit

G = TypeVar("G", bound=Record)
S = TypeVar("S", bound=Record)


class KernelOptions(Options):
    """A kernel's YAML keys, where they are not simply its gains."""

    def gains(self) -> dict[str, float]:
        """The value of each field of the gains record."""
        return dict(self)


@dataclass(frozen=True)
class Kernel:
    step: Compiled
    gains: type[Record]
    state: type[Record]
    options: type[KernelOptions]
    version: int


def kernel(
    gains: type[G], state: type[S], *, options: type[KernelOptions] | None = None, version: int = 1
) -> Callable[[Callable[[G, S, Sample], None]], Kernel]:
    """Makes a kernel of `step(gains, state, sample)`.

    A controller sets `sample.control`, a differentiator `sample.velocity`. Without `options`, the YAML keys
    are the fields of `gains`. Raise `version` whenever the arithmetic changes: replay reports it.
    """

    def make(step: Callable[[G, S, Sample], None]) -> Kernel:
        return Kernel(Compiled(step, (gains, state, Sample)), gains, state, options or keys_of(gains), version)

    return make


def keys_of(gains: type[Record]) -> type[KernelOptions]:
    keys: dict[str, Any] = {}
    for name, field in fields_of(gains).items():
        annotation = field.annotation
        notes = getattr(annotation, "__metadata__", ())
        if field.base is float and not any(isinstance(note, Unit) for note in notes):
            annotation = Annotated[annotation, Unit("")]
        keys[name] = (annotation, ... if field.default is None else field.default)
    return create_model(gains.__name__, __base__=KernelOptions, **keys)
