"""`Options`, the pydantic base class of every section of a file, and validators that many share."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, NamedTuple, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainSerializer,
    WrapValidator,
    model_validator,
)

from rtctl.errors import FieldError
from rtctl.units.quantities import Metres, Unit, means_no_limit, refuse_mixed_units

ENDLESS = (-math.inf, math.inf)  # the range that a file writes as "none"
_MAX_QUOTED_LENGTH = 40  # characters of a wrong name that a message repeats


class Options(BaseModel):
    """Keys of a YAML section. Unknown keys are refused; values do not change once validated."""

    # `defer_build` leaves each validator unbuilt until it is used, which speeds up the start.
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True, populate_by_name=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_ambiguous_lists(cls, data: object) -> object:
        """Refuses a list such as [1, 17 mm], whose bare number may be meant in either unit."""
        if not isinstance(data, dict):
            return data
        if not any(isinstance(value, list | tuple) for value in data.values()):
            return data
        for name, field in cls.model_fields.items():
            key = field.alias if field.alias in data else name
            if isinstance(data.get(key), list | tuple):
                _check_list(str(key), field.annotation, data[key])
        return data


class _Quantity(NamedTuple):
    """A number in a list, before it is parsed."""

    unit: str  # the SI unit that its annotation asks for
    written: object


def _check_list(key: str, annotation: object, items: object) -> None:
    """Raises `FieldError` if the list's quantities of one kind are ambiguous together."""
    values_by_unit: dict[str, list[object]] = {}
    for quantity in _find_quantities(annotation, items):
        values_by_unit.setdefault(quantity.unit, []).append(quantity.written)
    for unit, values in values_by_unit.items():
        try:
            refuse_mixed_units(values, unit)
        except ValueError as error:
            raise FieldError(key, str(error)) from None


def _find_quantities(annotation: object, value: object) -> Iterator[_Quantity]:
    """Walks an annotation and a value together, and yields every quantity, however deep."""
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if origin is Annotated:
        base, *metadata = arguments
        for item in metadata:
            if isinstance(item, Unit):
                yield _Quantity(item.symbol, value)
        yield from _find_quantities(base, value)
    elif origin in (tuple, list):
        if not isinstance(value, list | tuple):
            return
        item_annotations: Sequence[object] = arguments
        if origin is list or arguments[-1:] == (...,):  # list[X] or tuple[X, ...]
            item_annotations = arguments[:1] * len(value)
        for item_annotation, item in zip(item_annotations, value, strict=False):
            yield from _find_quantities(item_annotation, item)
    else:  # a union, or a plain type, which has no arguments
        for alternative in arguments:
            yield from _find_quantities(alternative, value)


def _check_ascending(bounds: tuple[float, float]) -> tuple[float, float]:
    lowest, highest = bounds
    if not lowest < highest:
        raise ValueError(f"[{lowest:g}, {highest:g}] is not a range: write [lowest, highest]")
    return bounds


def _normalise_word(value: object) -> object:
    if not isinstance(value, str):
        return value
    return value.strip().lower().replace("-", "_").replace(" ", "_")


def _parse_span(value: object, validate: Callable[[object], object]) -> object:
    if means_no_limit(value) or (isinstance(value, tuple) and value == ENDLESS):
        return ENDLESS
    return validate(value)


# Annotates a pair that must be [lowest, highest].
ASCENDING = AfterValidator(_check_ascending)
# Annotates a choice of words, so that "Zero-Order" and "zero order" are read as "zero_order".
ANY_CASE = BeforeValidator(_normalise_word)
# A range of an axis's positions: [lowest, highest], or "none" for `ENDLESS`.
PositionRange = Annotated[
    tuple[Metres, Metres],
    ASCENDING,
    WrapValidator(_parse_span),
    PlainSerializer(lambda span: "none" if span == ENDLESS else span),
]


def must_match(pattern: str, example: str) -> AfterValidator:
    """Annotates a name that must match a regular expression. The refusal shows `example`."""

    def check(name: str) -> str:
        if not re.fullmatch(pattern, name):
            quoted = name[:_MAX_QUOTED_LENGTH]
            raise ValueError(f'"{quoted}" is not a name that fits here: write one like "{example}"')
        return name

    return AfterValidator(check)
