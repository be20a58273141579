"""An axis's `filters`."""

from dataclasses import dataclass
from typing import Any

from rtctl.config.choices import KernelChoice, check_gains
from rtctl.config.document import Document, Key
from rtctl.config.validation import choose, typed_section, validate
from rtctl.contract.kernel import Site
from rtctl.contract.units import means_no_limit
from rtctl.kernels import FILTERS
from rtctl.kernels.filters import chain


@dataclass(frozen=True, kw_only=True)
class FiltersChoice(KernelChoice):
    options: chain.Keys
    names: tuple[str, ...]

    def listed(self) -> list[dict[str, Any]]:
        filters = zip(self.names, self.options.filters, strict=True)
        return [{"type": name} | options.model_dump(exclude_none=True) for name, options in filters]


def read_filters(data: Any, document: Document, key: Key, site: Site) -> FiltersChoice | None:
    if data is None or data == [] or means_no_limit(data):
        return None
    if not isinstance(data, list):
        raise document.error(key, 'needs a list: write it like "[{type: notch, frequency: 180 Hz}]"')
    names, filters = [], []
    for index, entry in enumerate(data):
        written, keys = typed_section(entry, document, (*key, index))
        names.append(choose(written, FILTERS, document, (*key, index)))
        filters.append(validate(FILTERS[names[-1]], keys, document, (*key, index)))
    options = chain.Keys.model_construct(filters=tuple(filters))
    choice = FiltersChoice("filters", chain.step, options=options, site=site, names=tuple(names))
    check_gains(choice, document, key)
    return choice
