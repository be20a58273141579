"""Keys: where a value stands in an experiment or a rig, such as `("limits", "output", 0)`.

The model's errors name a key, and whoever read the file adds its line.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from typing import TypeVar, cast

from pydantic import BaseModel

from rtctl.errors import FieldError
from rtctl.model.mistakes import ConfigError, ModelError, cause_of

Key = tuple[str | int, ...]
Container = TypeVar("Container")


def dotted(key: Key) -> str:
    return ".".join(map(str, key))


def starts_with(key: Key, section: Key) -> bool:
    """Returns whether `key` is `section` itself, or lies inside it."""
    return key[: len(section)] == section


def key_of(error: FieldError) -> Key:
    """Returns the dotted key of an error as a tuple."""
    parts = filter(None, error.key.split("."))
    return tuple(int(part) if part.isdigit() else part for part in parts)


def replaced_at(container: Container, key: Key, value: object) -> Container:
    """Returns a copy of nested options, dicts and tuples, with `value` at `key`.

    Nothing is validated. Raises `LookupError` if there is no such key.
    """
    parts: dict[str | int, object]
    if isinstance(container, BaseModel | dict):
        parts = dict(container)
    elif isinstance(container, tuple | list):
        parts = dict(enumerate(container))
    else:
        raise LookupError(key)
    name = key[0]
    old = parts[name]
    parts[name] = replaced_at(old, key[1:], value) if key[1:] else value
    if isinstance(container, BaseModel):
        return container.model_copy(update={str(name): parts[name]})
    return cast(Container, parts if isinstance(container, dict) else tuple(parts.values()))


def error_at(key: Key, message: str, cause: Enum | None = None) -> ModelError:
    """Returns the error of a key, for the caller to raise."""
    return ModelError(dotted(key), message, cause)


@contextmanager
def under(*key: str | int) -> Iterator[None]:
    """Prefixes `key` to the key of any `FieldError` that is raised inside."""
    try:
        yield
    except FieldError as error:
        if error.key:
            key = (*key, error.key)
        raise error_at(key, str(error), cause_of(error)) from None


@contextmanager
def refused_in(name: str, *key: str | int) -> Iterator[None]:
    """Turns a `FieldError` into a refusal, where the value came from code and has no line.

    `name` is that of the rig or the experiment, and serves as the place.
    """
    try:
        with under(*key):
            yield
    except FieldError as error:
        message = ": ".join(filter(None, (name, error.key, str(error))))
        raise ConfigError(message, name, key_of(error), str(error), cause_of(error)) from None
