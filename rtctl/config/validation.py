"""Validates a part of a document, and turns pydantic's findings into messages that name place and mend."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from rtctl.config.document import Document
from rtctl.errors import FieldError, KeyRefusal, suggest
from rtctl.log.layout import RUN_SIGNALS
from rtctl.model.keys import Key

M = TypeVar("M", bound=BaseModel)

_MOST_SHOWN = 5
_BOUNDS = {
    "greater_than": ("gt", "above"),
    "greater_than_equal": ("ge", "at least"),
    "less_than": ("lt", "below"),
    "less_than_equal": ("le", "at most"),
}


def validate(model: type[M], data: Any, document: Document, key: Key = ()) -> M:
    try:
        return model.model_validate({} if data is None else data)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is the better message.
        findings = [f for f in error.errors() if f["type"] == "extra_forbidden"] or error.errors()
        findings = [f for f in findings if f["type"] != "too_short" or len(findings) == 1]
        refusals = [_explain(finding, model, document, key) for finding in findings[:_MOST_SHOWN]]
        raise KeyRefusal(
            "\n".join(map(str, refusals)), refusals[0].place, refusals[0].key
        ) from None
    except UnicodeEncodeError:  # pydantic cannot put such a value in its finding
        raise document.error(key, "holds text that is not Unicode: write it again") from None


@contextmanager
def blamed_on(document: Document, *key: str | int) -> Iterator[None]:
    """Gives a `FieldError` its place in the document."""
    try:
        yield
    except FieldError as error:
        raise document.error((*key, *_parts(error)), str(error)) from None


def typed_section(data: Any, document: Document, key: Key) -> tuple[str, dict[str, Any]]:
    """The `type` of a section and its other keys. A bare word stands for the type alone."""
    if isinstance(data, str):
        return data.strip(), {}
    if not isinstance(data, dict) or not isinstance(data.get("type"), str):
        raise document.error(key, 'needs a type: write it like "{type: NAME, ...}"')
    return data["type"].strip(), {name: value for name, value in data.items() if name != "type"}


def choose(written: str, known: Iterable[str], document: Document, key: Key) -> str:
    """The known name that `written` means, whatever its case."""
    names = {name.lower().replace("-", "_"): name for name in known}
    name = names.get(written.lower().replace("-", "_").replace(" ", "_"))
    if name is None:
        raise document.error(
            (*key, "type"), f'"{written[:60]}" is not known: {suggest(written, names.values())}'
        )
    return name


def _parts(error: FieldError) -> Key:
    return tuple(int(part) if part.isdigit() else part for part in error.key.split(".") if part)


def _explain(
    finding: ErrorDetails, model: type[BaseModel], document: Document, key: Key
) -> KeyRefusal:
    kind, where, context = finding["type"], finding["loc"], finding.get("ctx", {})
    given = str(finding["input"])[:40]
    if kind == "value_error":
        message = str(context["error"])
        if isinstance(context["error"], FieldError):
            where = (*where, *_parts(context["error"]))
    elif kind == "extra_forbidden":
        message = f"is not a known key: {suggest(str(where[-1]), _keys_at(model, where[:-1]))}"
    elif kind == "missing":
        message = "is missing: add it"
    elif kind in _BOUNDS:
        bound, words = _BOUNDS[kind]
        message = f"{given.removesuffix('.0')} is out of range: it must be {words} {float(context[bound]):g}, in SI units"
    elif kind in ("model_type", "dict_type"):
        message = 'needs keys under it: write it like "{key: value}"'
    elif kind in ("tuple_type", "list_type"):
        message = 'needs a list: write it like "[first, second]"'
    elif kind in ("too_long", "too_short"):
        needed = context.get("max_length", context.get("min_length"))
        message = f"has {context['actual_length']} values: give {needed}, with a point for decimals"
    elif kind in ("literal_error", "enum"):
        message = (
            f'"{given}" is not known: {suggest(given, context["expected"].split(chr(39))[1::2])}'
        )
    elif kind.startswith("int_"):
        message = f'"{given}" is not a whole number: write one, in plain digits'
    else:
        message = f'"{given}" does not fit: {finding["msg"][0].lower()}{finding["msg"][1:]}'
    return document.error((*key, *where), message)


def _keys_at(model: type[BaseModel], where: Key) -> list[str]:
    for part in where:
        field = model.model_fields.get(str(part))
        model = next(_models_in(field.annotation), model) if field else model
    return [field.alias or name for name, field in model.model_fields.items()]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)


_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,31}")
_RESERVED = (*RUN_SIGNALS, "blocks", "inputs", "outputs", "none")


def keys_under(document: Document, key: Key) -> dict[str, Any]:
    """Empty if the section is, or is not there."""
    section: Any = document.data
    for depth, part in enumerate(key):
        section = section.get(part)
        if section is None:
            return {}
        if not isinstance(section, dict):
            raise document.error(
                key[: depth + 1], 'needs keys under it: write it like "{key: value}"'
            )
    return dict(section)


def named_parts(document: Document, section: str, most: int) -> dict[str, Any]:
    """The axes, channels or blocks of a file. Their names become those of signals."""
    parts = keys_under(document, (section,))
    if len(parts) > most:
        raise document.error(
            (section,), f"has {len(parts)} entries, and the limit is {most}: remove some"
        )
    for name in parts:
        if not _NAME.fullmatch(str(name)):
            mend = "use up to 32 of the letters a to z, digits and _, and begin with a letter"
            raise document.error((section, name), f"is not a name that a signal can have: {mend}")
        if name in _RESERVED:
            raise document.error(
                (section, name), "is a name that rtctl uses itself: choose another"
            )
    return parts


def laid_over(defaults: Mapping[str, Any], document: Document, at: Key, own: Key) -> dict[str, Any]:
    """The keys under `own`, and for the rest the `defaults`, which stand under `at`. Errors go to where each stands."""
    keys = keys_under(document, own)
    inherited = {(*at, name) for name in defaults if name not in keys}
    if inherited:
        places = [
            (key, place)
            for key, place in document.places.items()
            if key[: len(at) + 1] in inherited
        ]
        document.places.update({(*own, *key[len(at) :]): place for key, place in places})
    for name, value in defaults.items():
        if name not in keys:
            keys[name] = value
        elif isinstance(value, dict) and isinstance(keys[name], dict):
            keys[name] = laid_over(value, document, (*at, name), (*own, name))
    return keys
