"""YAML as plain dicts, lists and strings, with the place of every key.

Scalars stay text for their field to parse: YAML's own guesses (`010` is 8, `1:30` is 90, `2e-4` is a
string) could each put a wrong gain on a live coil. No tag is ever resolved, so nothing is executed.
"""

import copy
import pickle
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from rtctl.config.systems import keys_of_system
from rtctl.errors import InputError, InvalidKeyError, printable
from rtctl.model.keys import Key
from rtctl.paths import check_path
from rtctl.text import read_text
from rtctl.units.quantities import explain_ambiguous_comma

MOST_BYTES = 256 * 1024
MOST_DEPTH = 16
MOST_ALIASES = 100
MOST_VALUES = 20_000  # counting what aliases repeat

_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)  # ten times as fast

_TYPED = ("controller", "differentiator", "driver")  # where a bare word stands for the type
_FRICTIONS = (
    ("plant", "friction"),
    ("true_plant", "friction"),
)  # where a bare force stands for coulomb
_HALF_A_CHARACTER = re.compile(r"[\ud800-\udfff]")
_SIGNALS = ("reference", "disturbance", "feedforward")


@dataclass
class Document:
    name: str
    data: dict[str, Any] = field(default_factory=dict)
    places: dict[Key, str] = field(default_factory=dict)
    folder: Path | None = None  # where the file names inside it start from
    overridden: list[Key] = field(default_factory=list)
    begun: list[Key] = field(
        default_factory=list
    )  # sections that the file left out, and an override has a key of
    added: list[Key] = field(
        default_factory=list
    )  # keys that the file left out, and an override gave whole or in part
    common: dict[Key, Key] = field(
        default_factory=dict
    )  # keys that an axis reads but may not have, and their own names

    def copy(self) -> "Document":
        data = pickle.loads(pickle.dumps(self.data))  # a deep copy, in a tenth of the time
        overrides = (list(self.overridden), list(self.begun), list(self.added))
        return Document(self.name, data, dict(self.places), self.folder, *overrides)

    def place(self, key: Key) -> str:
        while key and key not in self.places:
            key = key[:-1]
        return self.places.get(key, self.name)

    def overridden_around(self, key: Key) -> list[Key]:
        """The overrides of that key, of a section that holds it, or of a key inside it."""
        return [own for own in self.overridden if own[: len(key)] == key[: len(own)]]

    def error(self, key: Key, message: str) -> InvalidKeyError:
        key = next(
            (
                (*name, *key[len(own) :])
                for own, name in self.common.items()
                if key[: len(own)] == own
            ),
            key,
        )
        return InvalidKeyError(_located(self.place(key), key, message), self.place(key), key)

    def has_file(self, key: Key, path: Path) -> bool:
        """Whether the file that `key` names exists. Blames that key for a name that no file can have."""
        try:
            return check_path(path).is_file()
        except InputError as error:
            raise self.error(key, str(error)) from None

    def set(self, key: Key, value: Any, place: str) -> None:
        """Overrides one key, making the sections above it if need be."""
        self.places = {k: v for k, v in self.places.items() if k[: len(key)] != key}
        self.overridden.append(key)
        self.begun = [own for own in self.begun if own[: len(key)] != key]
        section: Any = self.data
        for depth, part in enumerate(key):
            if isinstance(section, list):
                if not (isinstance(part, int) and part < len(section)):
                    raise InputError(
                        _located(
                            place, key[:depth], f"is a list: use an index below {len(section)}"
                        )
                    )
            elif not isinstance(section, dict):
                raise InputError(
                    _located(place, key[:depth], "is a single value, with no keys: set it whole")
                )
            elif section.get(part) is None:
                section[part] = {}
                self.places[key[: depth + 1]] = place
                self.added.append(key[: depth + 1])
                if depth < len(key) - 1:
                    self.begun.append(key[: depth + 1])
            elif isinstance(section[part], str) and part in _TYPED:
                section[part] = {"type": section[part]}
            elif key[depth - 1 : depth + 1] in _FRICTIONS and not isinstance(section[part], dict):
                section[part] = {"coulomb": section[part]}
            if depth == len(key) - 1:
                section[part] = copy.deepcopy(value)
            elif key[: depth + 1] in self.begun and (kind := _default_type(key, depth)):
                section[part].setdefault("type", kind)
            section = section[part]
        self.places[key] = place


def _default_type(key: Key, depth: int) -> str | None:
    """Of the section `key[depth]`, where an experiment leaves it out. A signal that is left out is a constant."""
    if depth != (2 if key[0] == "axes" else 0):
        return None
    return "constant" if key[depth] in _SIGNALS and key[depth + 1] in ("value", "fade_in") else None


def _located(place: str, key: Key, message: str) -> str:
    dotted = ".".join(str(part)[:60] for part in key)
    return printable(f"{place}: {dotted}: {message}" if dotted else f"{place}: {message}")


def read_document(path: Path) -> Document:
    document = parse_document(read_text(check_path(path), MOST_BYTES), str(path), room=1)
    document.folder = path.parent
    return document


def parse_document(text: str, name: str, room: int = 100) -> Document:
    """`room` multiplies the limits of size: a resolved form may hold matrices that came from Python."""
    parser = _Parser(text, name, numbered=True, room=room)
    data = parser.parse()
    if not isinstance(data, dict):
        problem = "is empty" if data is None else "is not a set of keys"
        raise InputError(
            f'{name}:1: {problem}: write one "key: value" per line, with a space after the colon'
        )
    return Document(name, data, {(): f"{name}:1"} | parser.places)


def dump(data: Mapping[str, Any]) -> str:
    return yaml.dump(
        _unquoted(plain(data)),
        Dumper=_DUMPER,
        sort_keys=False,
        default_flow_style=None,
        allow_unicode=True,
        width=110,
    )


def _unquoted(value: Any) -> Any:
    """Text that is a bare number, as that number."""
    if isinstance(value, dict):
        return {key: _unquoted(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_unquoted(item) for item in value]
    if isinstance(value, str) and re.fullmatch(
        r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+(e[-+][0-9]+)?)?", value
    ):
        number = float(value) if "." in value else int(value)
        return number if yaml.safe_dump(number).startswith(f"{value}\n") else value
    return value


def plain(value: Any) -> Any:
    """A deep copy made of dicts, lists and built-in scalars only. An array that only a table can take stays one."""
    if isinstance(value, Mapping):
        keys = {key: plain(item) for key, item in value.items()}
        return (
            keys | keys["type"] if isinstance(keys.get("type"), dict) else keys
        )  # a system, beside a block's keys
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, str | int | float | None) and not isinstance(value, np.generic):
        return value
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return (
            array
            if array.size > MOST_VALUES and array.dtype.kind in "fiu"
            else plain(array.tolist())
        )
    return keys_of_system(value) or value


class Change(NamedTuple):
    key: Key
    value: Any
    place: str


Overrides = Mapping[str, Any] | Sequence[str | Change]


def parse_overrides(overrides: Overrides | None, flag: str = "--set") -> list[Change]:
    """From a mapping of dotted keys, or from "key=value" texts."""
    if isinstance(overrides, Mapping):
        return [
            Change(parse_key(k, f"override {k}"), plain(v), f"override {k}")
            for k, v in overrides.items()
        ]
    parsed = []
    for text in [overrides] if isinstance(overrides, str) else overrides or ():
        if isinstance(text, Change):
            parsed.append(text)
            continue
        place = printable(f"{flag} {text[:80]}")
        key, equals, value = text.partition("=")
        if not equals or not value.strip():
            raise InputError(f"{place}: needs a key and a value: write it like controller.L=0.8")
        parsed.append(
            Change(
                parse_key(key, place), _Parser(value.strip(), place, numbered=False).parse(), place
            )
        )
    return parsed


def parse_key(text: str, place: str) -> Key:
    parts = re.sub(r"\[(\d+)\]", r".\1", str(text).strip()).split(".")
    if not all(parts) or len(parts) > MOST_DEPTH:
        raise InputError(printable(f"{place}: is not a key: write it like controller.L"))
    return tuple(int(part) if re.fullmatch("[0-9]{1,6}", part) else part for part in parts)


class _Parser:
    def __init__(self, text: str, name: str, *, numbered: bool, room: int = 1) -> None:
        # Word processors, PDFs and web pages leave these behind.
        self.text = text.translate({0xA0: " ", 0x202F: " ", 0x2009: " ", 0x200B: "", 0xFEFF: ""})
        self.text = re.sub(r"(?m)(?<=\S)[ \t]+", lambda m: m[0].replace("\t", " "), self.text)
        self.text = re.sub(r"(?m)^[ \t]+(?=#|$)", "", self.text)
        self.name = name
        self.numbered = numbered
        self.most_bytes, self.most_values = room * MOST_BYTES, room * MOST_VALUES
        self.places: dict[Key, str] = {}
        self.anchors: dict[str, tuple[Any, int, int]] = {}
        self.values = self.aliases = self.deepest = 0
        self.events: Iterator[Any] = iter(())

    def parse(self) -> Any:
        if len(self.text) > self.most_bytes:
            raise InputError(
                f"{self.name}: is larger than the limit of {self.most_bytes // 1024} KiB"
            )
        found = None
        try:
            self.events = iter(yaml.parse(self.text, Loader=yaml.BaseLoader))
            for event in self.events:
                if isinstance(event, yaml.NodeEvent):
                    value = self._value(event, ())
                    if found is not None and value is not None:
                        raise self._error(
                            event, (), 'a second document begins here: remove the "---"'
                        )
                    found = value if found is None else found
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error) from None
        except yaml.reader.ReaderError as error:
            line = self.text.count("\n", 0, error.position)
            raise InputError(f"{self._place(line)}: holds a control character: remove it") from None
        except (ValueError, OverflowError):
            raise InputError(
                f"{self.name}: holds an impossible escape or directive: remove it"
            ) from None
        return found

    def _place(self, line: int) -> str:
        return f"{self.name}:{line + 1}" if self.numbered else self.name

    def _place_of(self, event: Any) -> str:
        return self._place(event.start_mark.line)

    def _error(self, event: Any, key: Key, message: str) -> InputError:
        return InputError(_located(self._place_of(event), key, message))

    def _syntax_error(self, error: yaml.MarkedYAMLError) -> InputError:
        unclosed = "flow" in (error.context or "") or "quoted" in (error.context or "")
        mark = (
            error.context_mark if unclosed or "simple key" in (error.context or "") else None
        ) or error.problem_mark
        if "\\t" in (error.problem or ""):
            mend = "indent with spaces, not tabs"
        elif "`" in (error.problem or ""):
            mend = "remove the ``` lines around the text"
        elif unclosed:
            mend = "check the commas, and close every bracket and quote"
        else:
            mend = "check the indentation, and the space after each colon"
        place = self._place(mark.line if mark else 0)
        return InputError(printable(f"{place}: is not valid YAML ({error.problem}): {mend}"))

    def _count(self, event: Any, key: Key, values: int, depth: int) -> None:
        self.values += values
        self.deepest = max(self.deepest, depth)
        if depth > MOST_DEPTH:
            raise self._error(
                event, key[:1], f"is nested deeper than the limit of {MOST_DEPTH}: flatten it"
            )
        if self.values > self.most_values:
            raise self._error(
                event,
                key[:1],
                f"holds more than the limit of {self.most_values} values: shorten it",
            )

    def _value(self, event: Any, key: Key) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, key)
        if isinstance(event, yaml.ScalarEvent) and _HALF_A_CHARACTER.search(event.value):
            raise self._error(
                event, key, "holds an escape that is no character: write the character itself"
            )
        if event.tag not in (None, "!"):
            raise self._error(
                event, key, f"has the tag {event.tag}, and tags are not read: remove it"
            )
        before, outer = self.values, self.deepest
        self.deepest = 0
        self._count(event, key, 1, len(key))
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = (
                None
                if not event.style and event.value in ("", "~", "null", "Null", "NULL")
                else event.value
            )
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._sequence(key)
        else:
            value = self._mapping(key)
        if event.anchor:
            self.anchors[event.anchor] = (value, self.values - before, self.deepest - len(key))
        self.deepest = max(outer, self.deepest)
        return value

    def _alias(self, event: Any, key: Key) -> Any:
        self.aliases += 1
        if self.aliases > MOST_ALIASES:
            raise self._error(
                event,
                key[:1],
                f"uses more than the limit of {MOST_ALIASES} aliases: write them out",
            )
        if event.anchor not in self.anchors:
            raise self._error(
                event, key, f"*{event.anchor} names nothing: define &{event.anchor} above it"
            )
        value, values, depth = self.anchors[event.anchor]
        self._count(event, key, values, len(key) + depth)
        return copy.deepcopy(value)

    def _split_number(self, event: Any) -> str | None:
        """The "0,4" that this event is the second half of: between brackets, YAML splits it at the comma."""
        start = event.start_mark.index
        before = re.search(r"-?[0-9.]*[0-9],$", self.text[max(0, start - 30) : start])
        after = re.match(r"[0-9]+(,[0-9]{3}(?![0-9]))*(\.[0-9]+)?", self.text[start : start + 30])
        return before[0] + after[0] if before and after else None

    def _sequence(self, key: Key) -> list[Any]:
        items: list[Any] = []
        split, spaced = None, False
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            if items:
                split = split or self._split_number(event)
                spaced = spaced or self.text[event.start_mark.index - 1].isspace()
                # [1,2,3] is a plain list; [0,5, 1] and [0,5 mm] are not.
                bare = isinstance(items[-1], str) and items[-1][-1:].isdigit()
                united = isinstance(event, yaml.ScalarEvent) and not event.value[-1:].isdigit()
                if split and (spaced or (bare and united and self._split_number(event))):
                    raise self._error(
                        event,
                        key,
                        f"{explain_ambiguous_comma(split)}; put a space after a list's commas",
                    )
            self.places[(*key, len(items))] = self._place_of(event)
            items.append(self._value(event, (*key, len(items))))
        return items

    def _mapping(self, key: Key) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self._error(
                    event, key, 'holds a key that is not a plain word: write "key: value"'
                )
            name = event.value
            if entries and (split := self._split_number(event)):
                raise self._error(event, (*key, list(entries)[-1]), explain_ambiguous_comma(split))
            if name in entries:
                raise self._error(
                    event,
                    (*key, name),
                    f"is given twice, first at {self.places[(*key, name)]}: keep one",
                )
            self.places[(*key, name)] = self._place_of(event)
            value = self._value(next(self.events), (*key, name))
            if value is None and re.match(r"\w+[:=]", name):
                raise self._error(
                    event, key, f'"{name[:40]}" has no value: write "key: value", with a space'
                )
            if name == "<<":
                for section in value if isinstance(value, list) else [value]:
                    if not isinstance(section, dict):
                        mend = 'write it like "<<: *a" or "<<: [*a, *b]"'
                        raise self._error(
                            event, (*key, name), f"merges only sections that have keys: {mend}"
                        )
                    merged = section | merged  # the earlier one wins
            else:
                entries[name] = value
        return merged | entries
