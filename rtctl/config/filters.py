"""An axis's `filters`."""

from typing import Any

from rtctl.config.choices import check_gains
from rtctl.config.document import Document
from rtctl.config.validation import choose, typed_section, validate
from rtctl.kernels import FILTERS
from rtctl.model.kernel_choice import FiltersChoice
from rtctl.model.keys import Key
from rtctl.units.quantities import means_no_limit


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
