"""A kernel or a signal as an experiment file chooses it: its type, and its validated keys."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.config.document import Document, Key
from rtctl.config.sections import keys_under
from rtctl.config.user_kernels import Source, find_source, kernel_from, split_type
from rtctl.config.validation import choose, typed_section, validate
from rtctl.contract import Driver, Kernel, KernelOptions, Metres, Record, Volts
from rtctl.contract.units import parse_quantity
from rtctl.kernels.signals import SIGNALS, SignalOptions


class Supplied(NamedTuple):
    """What stands in for the files that an experiment names, where it comes from a log or from another process."""

    sources: Mapping[str, Source] = {}  # users' code, by role
    tables: Mapping[str, NDArray[np.float64]] = {}  # by ROLE.FIELD
    driver_type: type[Driver[Any]] | None = None


@dataclass(frozen=True)
class KernelChoice:
    name: str
    kernel: Kernel
    options: KernelOptions
    source: Source | None = None  # of a user's kernel
    tables: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)  # by field: read-only, in rows and columns

    def gains(self) -> Record:
        return self.kernel.gains(**self.options.gains())

    def resolved(self) -> dict[str, Any]:
        return {"type": self.name} | self.options.model_dump(by_alias=True, exclude_none=True)


@dataclass(frozen=True)
class SignalChoice:
    name: str
    options: SignalOptions

    def resolved(self) -> dict[str, Any]:
        return {"type": self.name} | self.options.model_dump()


def read_kernel(
    data: Any, known: Mapping[str, Kernel], document: Document, key: Key, role: str, supplied: Supplied
) -> KernelChoice:
    name, keys = typed_section(data, document, key)
    source = None
    if own := split_type(name):
        source = find_source(own[0], document, key, role, supplied.sources)
        kernel = kernel_from(source, own[1], role)
    else:
        name = choose(name, known, document, key)
        kernel = known[name]
    strays = keys.keys() - {field.alias or key for key, field in kernel.options.model_fields.items()}
    if (*key, "type") in document.overridden and any((*key, stray) not in document.overridden for stray in strays):
        whole = f"{'.'.join(map(str, key))}={{type: {name}, ...}}"
        raise document.error((*key, "type"), f'the old keys do not fit it: set it whole, as "{whole}"')
    options = validate(kernel.options, keys, document, key)
    if not all(map(math.isfinite, options.gains().values())):
        raise document.error(key, "comes to a gain that is not finite: lower its values")
    return KernelChoice(name, kernel, options, source)


def read_signal(document: Document, key: Key, default: float) -> SignalChoice:
    """A reference or a disturbance, in the units of the axis at hand."""
    quantity, unit = (Metres, "m") if key[-1] == "reference" else (Volts, "V")
    data = keys_under(document, key[:-1]).get(str(key[-1]), default)
    if not isinstance(data, dict):
        try:
            data = {"type": "constant", "value": parse_quantity(data, unit)}
        except ValueError as error:
            raise document.error(key, str(error)) from None
    written, keys = typed_section(data, document, key)
    name = choose(written, SIGNALS, document, key)
    return SignalChoice(name, validate(SIGNALS[name][quantity], keys, document, key))
