"""The base of every section of an experiment or rig file."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Annotated, Any, get_args, get_origin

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
from rtctl.units.quantities import Metres, Unit, check_one_meaning, means_no_limit


class Options(BaseModel):
    """Keys of a YAML section. Unknown keys are refused; values do not change once validated."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True, populate_by_name=True)

    @model_validator(mode="before")
    @classmethod
    def _lists_have_one_meaning(cls, data: Any) -> Any:
        has_lists = isinstance(data, dict) and any(
            isinstance(value, list | tuple) for value in data.values()
        )
        for name, field in cls.model_fields.items() if has_lists else ():
            key = field.alias if field.alias in data else name
            if isinstance(data.get(key), list | tuple):
                quantities = list(_quantities(field.annotation, data[key]))
                try:
                    for unit in {unit for unit, _ in quantities}:
                        check_one_meaning((value for own, value in quantities if own == unit), unit)
                except ValueError as error:
                    raise FieldError(str(key), str(error)) from None
        return data


def _quantities(annotation: Any, value: Any) -> Iterator[tuple[str, Any]]:
    """The unit and the value, as written, of every quantity in a list, however deep."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        yield from ((note.symbol, value) for note in arguments[1:] if isinstance(note, Unit))
        yield from _quantities(arguments[0], value)
    elif origin in (tuple, list):
        items = value if isinstance(value, list | tuple) else ()
        alike = origin is list or arguments[-1:] == (...,)
        for inner, item in zip(
            arguments[:1] * len(items) if alike else arguments, items, strict=False
        ):
            yield from _quantities(inner, item)
    else:  # a union
        for inner in arguments:
            yield from _quantities(inner, value)


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] < pair[1]:
        raise ValueError(f"[{pair[0]:g}, {pair[1]:g}] is not a range: write [lowest, highest]")
    return pair


def _any_case(word: Any) -> Any:
    return (
        word.strip().lower().replace("-", "_").replace(" ", "_") if isinstance(word, str) else word
    )


def _range_or_none(value: Any, validate: Callable[[Any], Any]) -> Any:
    return (
        ENDLESS
        if means_no_limit(value) or (isinstance(value, tuple) and value == ENDLESS)
        else validate(value)
    )


ENDLESS = (-math.inf, math.inf)
ASCENDING = AfterValidator(_ascending)
# [lowest, highest] of an axis's positions, or none.
Span = Annotated[
    tuple[Metres, Metres],
    ASCENDING,
    WrapValidator(_range_or_none),
    PlainSerializer(lambda span: "none" if span == ENDLESS else span),
]
ANY_CASE = BeforeValidator(_any_case)


def spelled_like(pattern: str, example: str) -> AfterValidator:
    def check(name: str) -> str:
        if not re.fullmatch(pattern, name):
            raise ValueError(
                f'"{name[:40]}" is not a name that fits here: write one like "{example}"'
            )
        return name

    return AfterValidator(check)
