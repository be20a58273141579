"""A kernel as an experiment file chooses it: its type, and its validated keys."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.config.document import Document
from rtctl.config.tables import read_table_key
from rtctl.config.user_kernels import find_source, kernel_from, split_type
from rtctl.config.validation import blamed_on, choose, typed_section, validate
from rtctl.contract import Driver, Kernel, Unit
from rtctl.contract.kernel import Site
from rtctl.contract.table import tables_in
from rtctl.errors import suggest
from rtctl.jit.record import fields_of
from rtctl.kernels import FILTERS
from rtctl.model.kernel_choice import FiltersChoice, KernelChoice
from rtctl.model.keys import Key
from rtctl.model.user_code import UserFile
from rtctl.units.quantities import means_no_limit


class Supplied(NamedTuple):
    """What stands in for the files that an experiment names, where it comes from a log or from another process."""

    sources: Mapping[str, UserFile] = {}  # users' code, by role
    tables: Mapping[str, NDArray[np.float64]] = {}  # by ROLE.FIELD
    driver_type: type[Driver[Any]] | None = None


def read_kernel(
    data: Any,
    known: Mapping[str, Kernel],
    document: Document,
    key: Key,
    role: str,
    supplied: Supplied,
    site: Site,
) -> KernelChoice:
    name, keys = typed_section(data, document, key)
    source = None
    if own := split_type(name):
        source = find_source(own[0], document, key, role, supplied.sources)
        kernel = kernel_from(source, own[1], role)
    else:
        name = choose(name, known, document, key)
        kernel = known[name]
    choice = replace(
        read_keys(name, kernel, source, keys, document, key, role, supplied), site=site
    )
    check_gains(choice, document, key)
    return choice


def read_keys(
    name: str,
    kernel: Kernel,
    source: UserFile | None,
    keys: Mapping[str, Any],
    document: Document,
    key: Key,
    role: str,
    supplied: Supplied,
    others: Sequence[str] = (),
) -> KernelChoice:
    """Its options and its tables. `others` are further keys that it may have, which the caller reads."""
    fields = tables_in(kernel.gains)
    apart = [*others, *fields]
    known = [*apart, *(field.alias or own for own, field in kernel.options.model_fields.items())]
    strays = [stray for stray in keys if stray not in known]
    if (*key, "type") in document.overridden and any(
        (*key, stray) not in document.overridden for stray in strays
    ):
        whole = f"{'.'.join(map(str, key))}={{type: {name}, ...}}"
        raise document.error(
            (*key, "type"), f'the old keys do not fit it: set it whole, as "{whole}"'
        )
    if strays and apart:
        raise document.error(
            (*key, strays[0]), f"is not a known key: {suggest(str(strays[0]), known)}"
        )
    options = validate(
        kernel.options,
        {own: value for own, value in keys.items() if own not in apart},
        document,
        key,
    )
    tables = {
        own: read_table_key(
            keys.get(own), document, (*key, own), supplied.tables.get(f"{role}.{own}")
        )
        for own in fields
    }
    return KernelChoice(name, kernel, options, source, tables)


def check_gains(choice: KernelChoice, document: Document, key: Key) -> None:
    """Only a limit may be infinite."""
    with blamed_on(document, *key):
        gains = choice.gains()
    for name, own in fields_of(gains).items():
        if own.dtype.base.kind == "f":
            values, is_limit = (
                getattr(gains, name),
                any(isinstance(n, Unit) and n.unbounded for n in own.notes),
            )
            if np.any(np.isnan(values) if is_limit else ~np.isfinite(values)):
                raise document.error(key, "comes to a gain that is not finite: lower its values")


def read_filters(data: Any, document: Document, key: Key, rate: float) -> FiltersChoice | None:
    if data is None or data == [] or means_no_limit(data):
        return None
    if not isinstance(data, list):
        raise document.error(
            key, 'needs a list: write it like "[{type: notch, frequency: 180 Hz}]"'
        )
    filters = []
    for index, entry in enumerate(data):
        written, keys = typed_section(entry, document, (*key, index))
        options_type = FILTERS[choose(written, FILTERS, document, (*key, index))]
        filters.append(validate(options_type, keys, document, (*key, index)))
    choice = FiltersChoice.of(filters, rate)
    assert choice is not None
    check_gains(choice, document, key)
    return choice
