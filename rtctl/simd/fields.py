"""Fields whose address is known. One that the tick never changes is read once, and any other is a variable."""

from collections.abc import Hashable
from itertools import pairwise

import numpy as np

from rtctl.simd.image import LOCAL_WORDS, ORIGIN, Image
from rtctl.simd.listing import Unsupported, size_of
from rtctl.simd.values import TRUE, Value, integer
from rtctl.simd.writer import Writer


class Findings:
    """What earlier passes over the tick have shown not to be as simple as was hoped. It only grows."""

    def __init__(self, image: Image) -> None:
        words = max(image.records[-1].stop, len(image.first) + LOCAL_WORDS)
        self.written = np.zeros((words, 8), bool)  # by byte
        self.varying = np.zeros((words, 8), bool)
        self.cuts = np.zeros((words, 8), bool)  # a field begins here, or ends before
        self.loose = np.zeros(words, bool)  # a computed address may reach it, so it stays in memory
        self.notes: set[Hashable] = set()  # about loops
        self.locals: dict[Hashable, range] = {}

    def __len__(self) -> int:
        flags = (self.written, self.varying, self.cuts, self.loose)
        return int(sum(map(np.count_nonzero, flags))) + len(self.notes)


def field_of(writer: Writer, word: Value, shift: Value, kind: str) -> Value:
    """`shift` is in bits."""
    if size_of(kind) < 8:
        word = writer.cast("trunc", writer.binary("lshr", word, shift), f"i{8 * size_of(kind)}")
    return writer.cast("bitcast", word, kind)


def with_field(writer: Writer, word: Value, shift: Value, value: Value) -> Value:
    bits = 8 * size_of(value.kind)
    value = writer.cast("zext", writer.cast("bitcast", value, f"i{bits}"), "i64")
    if bits == 64:
        return value
    others = writer.binary("xor", writer.binary("shl", integer(2**bits - 1), shift), integer(-1))
    return writer.binary(
        "or", writer.binary("and", word, others), writer.binary("shl", value, shift)
    )


class Fields:
    def __init__(self, writer: Writer, image: Image, findings: Findings) -> None:
        self._writer, self._image, self._findings = writer, image, findings
        self.alike: set[int] = set()  # the words that the code takes to be so
        self._initial: dict[int, Value] = {}
        self._variables: dict[
            tuple[int, int, int, bool], Value
        ] = {}  # by word, first byte, end, and whether it varies

    def local(self, name: Hashable, size: int) -> Value:
        """The address of a function's own array."""
        known, first = self._findings.locals, len(self._image.first)
        begin = max((each.stop for each in known.values()), default=first)
        if (
            words := known.setdefault(name, range(begin, begin + (size + 7) // 8))
        ).stop > first + LOCAL_WORDS:
            raise Unsupported("local arrays that are too long")
        return integer(ORIGIN + 8 * words.start)._replace(within=frozenset([words]))

    def vector_at(self, address: Value) -> Value:
        """As a slot."""
        writer = self._writer
        offset = writer.binary(
            "mul", writer.binary("sub", address, integer(ORIGIN)), integer(writer.lanes)
        )
        return Value(
            "i64",
            writer.emit(
                "ptr", False, f"getelementptr i8, ptr %memory, {writer.typed(offset)}"
            ).text,
            True,
        )

    def as_it_began(self, word: int) -> Value:
        writer, image = self._writer, self._image
        if word >= len(image.first):
            return integer(0)
        if word not in self._initial:
            with writer.at(writer.opening):
                value = self._read(word, not image.alike[word])
            if image.fixed[word]:
                number = int(image.first[word])
                value = value._replace(among=integer(number).among, because=frozenset([word]))
                if within := image.within(number):
                    value = integer(writer.settled(value) or 0)._replace(within=within)
            self._initial[word] = value
        return self._initial[word]

    def load(self, word: int, byte: int, kind: str) -> Value:
        writer, end = self._writer, byte + size_of(kind)
        if not self._findings.written[word, byte:end].any():
            return field_of(writer, self.as_it_began(word), integer(8 * byte), kind)
        if len(parts := self._parts(word, byte, end)) == 1:
            return writer.cast("bitcast", writer.get(self._variable(word, byte, end, kind)), kind)
        whole = integer(0)
        for begin, stop in parts:
            whole = with_field(
                writer, whole, integer(8 * begin), self.load(word, begin, f"i{8 * (stop - begin)}")
            )
        return field_of(writer, whole, integer(8 * byte), kind)

    def store(self, mask: Value, word: int, byte: int, value: Value) -> None:
        writer, findings, end = self._writer, self._findings, byte + size_of(value.kind)
        if len(parts := self._parts(word, byte, end)) > 1:
            whole = with_field(writer, integer(0), integer(8 * byte), value)
            for begin, stop in parts:
                self.store(
                    mask,
                    word,
                    begin,
                    field_of(writer, whole, integer(8 * begin), f"i{8 * (stop - begin)}"),
                )
            return
        if (
            value.known is not None
            and (before := self.load(word, byte, value.kind)).known == value.known
        ):
            writer.premises |= before.because | value.because  # it changes nothing
            return
        findings.written[word, byte:end] = True
        findings.varying[word, byte:end] |= value.varies or mask != TRUE
        variable = self._variable(word, byte, end, value.kind)
        writer.put(variable, writer.cast("bitcast", value, variable.kind), mask)

    def write_back(self) -> None:
        writer = self._writer
        for (word, byte, _, _), variable in self._variables.items():
            if word < len(self._image.first):
                place = self.vector_at(integer(ORIGIN + 8 * word))
                writer.put(
                    place,
                    with_field(writer, writer.get(place), integer(8 * byte), writer.get(variable)),
                )

    def _parts(self, word: int, byte: int, end: int) -> list[tuple[int, int]]:
        cuts = self._findings.cuts[word]
        cuts[byte] = cuts[end % 8] = True
        return list(pairwise([*(each for each in range(byte, end) if cuts[each]), end]))

    def _variable(self, word: int, byte: int, end: int, kind: str) -> Value:
        writer, is_local = self._writer, word >= len(self._image.first)
        varies = bool(self._findings.varying[word, byte:end].any()) or not (
            is_local or self._image.alike[word]
        )
        if (key := (word, byte, end, varies)) not in self._variables:
            self._variables[key] = writer.slot(kind, varies)
            with writer.at(writer.opening):
                whole = integer(0) if is_local else self._read(word, varies)
                writer.put(self._variables[key], field_of(writer, whole, integer(8 * byte), kind))
        return self._variables[key]

    def _read(self, word: int, varies: bool) -> Value:
        if not varies:
            self.alike.add(word)
        return self._writer.get(self.vector_at(integer(ORIGIN + 8 * word))._replace(varies=varies))
