"""Loads and stores the fields whose address is known at compile time.

A field that the tick never changes is read once. Any other becomes a variable, which LLVM can keep
in a register, and is written back when the widened function returns.
"""

from collections.abc import Hashable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rtctl.simd.errors import Unsupported
from rtctl.simd.image import LOCAL_WORDS, ORIGIN, Image
from rtctl.simd.listing import size_of
from rtctl.simd.values import TRUE, Value, integer
from rtctl.simd.writer import Writer


class Findings:
    """The optimistic assumptions that the passes so far have refuted. It only grows.

    The arrays have a row for each word of the image, and most have a column for each byte.
    """

    def __init__(self, image: Image) -> None:
        words = max(image.records[-1].stop, len(image.first) + LOCAL_WORDS)
        self.written = np.zeros((words, 8), bool)  # the tick changes it
        self.varying = np.zeros((words, 8), bool)  # the lanes may store different values
        self.cuts = np.zeros((words, 8), bool)  # a field begins at this byte, or ends before it
        self.indexed = np.zeros(words, bool)  # a computed address may reach it
        self.notes: set[Hashable] = set()  # about loops
        self.locals: dict[Hashable, range] = {}  # the words of each local array

    def __len__(self) -> int:
        flags = (self.written, self.varying, self.cuts, self.indexed)
        return int(sum(map(np.count_nonzero, flags))) + len(self.notes)


class _VariableKey(NamedTuple):
    word: int
    first_byte: int
    end_byte: int
    varies: bool


def extract_field(writer: Writer, word: Value, shift: Value, kind: str) -> Value:
    """Extracts the field of type `kind` that begins `shift` bits into a word."""
    if size_of(kind) < 8:
        word = writer.cast("trunc", writer.binary("lshr", word, shift), f"i{8 * size_of(kind)}")
    return writer.cast("bitcast", word, kind)


def insert_field(writer: Writer, word: Value, shift: Value, value: Value) -> Value:
    """Returns the word with `value` inserted, `shift` bits into it."""
    bits = 8 * size_of(value.kind)
    value = writer.cast("zext", writer.cast("bitcast", value, f"i{bits}"), "i64")
    if bits == 64:
        return value
    field_bits = writer.binary("shl", integer(2**bits - 1), shift)
    other_bits = writer.binary("xor", field_bits, integer(-1))
    cleared = writer.binary("and", word, other_bits)
    return writer.binary("or", cleared, writer.binary("shl", value, shift))


class Fields:
    """The fields of one pass, each addressed by its word and its first byte in that."""

    def __init__(self, writer: Writer, image: Image, findings: Findings) -> None:
        self._writer = writer
        self._image = image
        self._findings = findings
        self.uniform_words: set[int] = set()  # those that the code reads from one lane only
        self._initial: dict[int, Value] = {}
        self._variables: dict[_VariableKey, Value] = {}

    def local(self, name: Hashable, size: int) -> Value:
        """Returns the address of a function's local array of `size` bytes."""
        arrays = self._findings.locals
        image_end = len(self._image.first)
        if name not in arrays:
            begin = max((array.stop for array in arrays.values()), default=image_end)
            arrays[name] = range(begin, begin + (size + 7) // 8)
        words = arrays[name]
        if words.stop > image_end + LOCAL_WORDS:
            raise Unsupported("local arrays that are too long")
        return integer(ORIGIN + 8 * words.start)._replace(within=frozenset([words]))

    def vector_at(self, address: Value) -> Value:
        """Returns, as a slot, the vector that holds all lanes' words at a virtual address."""
        writer = self._writer
        offset_in_run = writer.binary("sub", address, integer(ORIGIN))
        offset = writer.binary("mul", offset_in_run, integer(writer.lanes))
        text = f"getelementptr i8, ptr %memory, {writer.typed(offset)}"
        return Value("i64", writer.emit("ptr", False, text).text, True)

    def initial_value(self, word: int) -> Value:
        """Returns the word as it was when the widened function was called."""
        writer = self._writer
        image = self._image
        if word >= len(image.first):
            return integer(0)
        if word not in self._initial:
            with writer.at(writer.prologue):
                value = self._read(word, not image.uniform[word])
            if image.fixed[word]:
                number = int(image.first[word])
                value = value._replace(
                    candidates=integer(number).candidates, depends_on=frozenset([word])
                )
                within = image.within(number)
                if within:  # it is a pointer
                    value = integer(writer.rely_on(value) or 0)._replace(within=within)
            self._initial[word] = value
        return self._initial[word]

    def load(self, word: int, byte: int, kind: str) -> Value:
        writer = self._writer
        end = byte + size_of(kind)
        if not self._findings.written[word, byte:end].any():
            return extract_field(writer, self.initial_value(word), integer(8 * byte), kind)
        parts = self._parts(word, byte, end)
        if len(parts) == 1:
            return writer.cast("bitcast", writer.get(self._variable(word, byte, end, kind)), kind)
        whole = integer(0)
        for begin, stop in parts:
            part = self.load(word, begin, f"i{8 * (stop - begin)}")
            whole = insert_field(writer, whole, integer(8 * begin), part)
        return extract_field(writer, whole, integer(8 * byte), kind)

    def store(self, mask: Value, word: int, byte: int, value: Value) -> None:
        writer = self._writer
        end = byte + size_of(value.kind)
        parts = self._parts(word, byte, end)
        if len(parts) > 1:
            whole = insert_field(writer, integer(0), integer(8 * byte), value)
            for begin, stop in parts:
                part = extract_field(writer, whole, integer(8 * begin), f"i{8 * (stop - begin)}")
                self.store(mask, word, begin, part)
            return
        if value.known is not None:
            before = self.load(word, byte, value.kind)
            if before.known == value.known:  # the store changes nothing
                writer.premises |= before.depends_on | value.depends_on
                return
        self._findings.written[word, byte:end] = True
        self._findings.varying[word, byte:end] |= value.varies or mask != TRUE
        variable = self._variable(word, byte, end, value.kind)
        writer.put(variable, writer.cast("bitcast", value, variable.kind), mask)

    def write_back(self) -> None:
        """Stores every variable in its field, except those of local arrays."""
        writer = self._writer
        for key, variable in self._variables.items():
            if key.word < len(self._image.first):
                vector = self.vector_at(integer(ORIGIN + 8 * key.word))
                shift = integer(8 * key.first_byte)
                word = insert_field(writer, writer.get(vector), shift, writer.get(variable))
                writer.put(vector, word)

    def _parts(self, word: int, byte: int, end: int) -> list[tuple[int, int]]:
        """Splits a range of bytes at the fields' boundaries. LLVM merges accesses to neighbours."""
        cuts = self._findings.cuts[word]
        cuts[byte] = True
        cuts[end % 8] = True
        boundaries = [index for index in range(byte, end) if cuts[index]]
        return list(pairwise([*boundaries, end]))

    def _variable(self, word: int, byte: int, end: int, kind: str) -> Value:
        """Returns the field's slot, which is initialised at the top of the function."""
        writer = self._writer
        is_local = word >= len(self._image.first)
        begins_uniform = is_local or self._image.uniform[word]
        varies = bool(self._findings.varying[word, byte:end].any()) or not begins_uniform
        key = _VariableKey(word, byte, end, varies)
        if key not in self._variables:
            self._variables[key] = writer.slot(kind, varies)
            with writer.at(writer.prologue):
                whole = integer(0) if is_local else self._read(word, varies)
                writer.put(
                    self._variables[key], extract_field(writer, whole, integer(8 * byte), kind)
                )
        return self._variables[key]

    def _read(self, word: int, varies: bool) -> Value:
        if not varies:
            self.uniform_words.add(word)
        vector = self.vector_at(integer(ORIGIN + 8 * word))
        return self._writer.get(vector._replace(varies=varies))
