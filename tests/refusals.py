"""What a test expects of a refusal or a warning, apart from its wording.

A refusal is known by its key, its line and the code of its cause. Of its message, a test checks
only data that any rewording would keep: a value, a name, a flag, a limit or a term of the trade.
"""

import re
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum

import pytest

from rtctl.errors import InputError, InvalidKeyError
from rtctl.model.keys import dotted
from rtctl.model.mistakes import cause_of
from rtctl.units.errors import QuantityError, QuantityFault


def mentions(text, *data):
    """Returns whether the text holds each datum, and not just inside a longer word or number."""
    for datum in map(str, data):
        before = r"(?<!\w)(?<!\d\.)" if datum[0].isalnum() else ""
        after = r"(?!\w|\.\d)" if datum[-1].isalnum() else ""
        if not re.search(before + re.escape(datum) + after, text):
            return False
    return True


def any_mentions(texts, *data):
    """Returns whether one of the notes or warnings holds all the data."""
    return any(mentions(text, *data) for text in texts)


def problem_of(error):
    """Returns the message without the file, the key and the list of columns, if it can."""
    return getattr(error, "problem", "") or getattr(error, "finding", "") or str(error)


@dataclass(frozen=True)
class Refusal:
    """An expected refusal. What is None is not checked."""

    key: str | None
    line: int | None
    cause: Enum | None
    data: tuple[object, ...]

    def check(self, error):
        if self.key is not None:
            assert isinstance(error, InvalidKeyError), error
            assert dotted(error.key) == self.key, error
        if self.line is not None:
            assert error.place.endswith(f":{self.line}"), error
        if self.cause is not None:
            assert cause_of(error) is self.cause, f"{cause_of(error)}: {error}"
        assert mentions(problem_of(error), *self.data), f"{self.data}: {error}"

    @contextmanager
    def raised(self):
        """Expects the refusal within a `with` block, as `pytest.raises` does."""
        kind = QuantityError if self.key is None and self._is_of_a_quantity else InputError
        with pytest.raises(kind) as caught:
            yield caught
        self.check(caught.value)

    @property
    def _is_of_a_quantity(self):
        return isinstance(self.cause, QuantityFault)


def at(key, *facts, line=None):
    """Returns the refusal of a dotted key. `facts` are its cause, and data in its message."""
    cause = next((fact for fact in facts if isinstance(fact, Enum)), None)
    data = tuple(fact for fact in facts if fact is not cause)
    return Refusal(key, line, cause, data)


def refusal_of(*facts):
    """Returns a refusal that has no key, such as that of a record or of a flag."""
    return at(None, *facts)
