"""Widens loads, stores and memory copies.

A word that a computed address may reach stays in memory. All others are variables of `Fields`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from rtctl.simd.errors import Unsupported
from rtctl.simd.fields import Fields, Findings, extract_field, insert_field
from rtctl.simd.image import ORIGIN
from rtctl.simd.listing import size_of
from rtctl.simd.values import OUTSIDE, TRUE, Value, integer
from rtctl.simd.writer import Writer

# An address with at most so many candidates is tried against each. LLVM makes such addresses when
# it merges the stores of two branches.
_MAX_ENUMERATED = 4
_MAX_UNROLLED_BYTES = 512  # that are copied or filled without a loop
_EVERY_BYTE = 0x0101010101010101  # a product with this repeats a byte over a word


class _Candidate(NamedTuple):
    """One field that an address may point to."""

    condition: Value  # whether it does
    word: int
    byte: int


class Storage:
    """Writes the accesses of one pass. Each acts only on the lanes of its `mask`."""

    def __init__(self, writer: Writer, fields: Fields, findings: Findings) -> None:
        self._writer = writer
        self._fields = fields
        self._findings = findings

    def load(self, mask: Value, address: Value, kind: str) -> Value:
        writer = self._writer
        if address.within == OUTSIDE:
            writer.hazards += 1
            pointer = writer.cast("inttoptr", address, "ptr")
            if address.varies:
                return self._gather(mask, pointer, kind)
            return writer.get(pointer._replace(kind=kind))
        if 0 < len(address.candidates) <= _MAX_ENUMERATED:
            first, *others = self._candidate_fields(address, kind)
            value = self._load_at(first.word, first.byte, kind)
            for condition, word, byte in others:
                value = writer.select(condition, self._load_at(word, byte, kind), value)
            return value
        for words in self._reachable_words(address):
            self._findings.indexed[words] |= self._findings.written[words].any(axis=1)
        whole, shift = self._within_word(address, kind)
        return extract_field(writer, self._load_words(mask, whole), shift, kind)

    def store(self, mask: Value, address: Value, value: Value) -> None:
        writer = self._writer
        if address.within & OUTSIDE:
            raise Unsupported("a store to a constant")
        if 0 < len(address.candidates) <= _MAX_ENUMERATED:
            for condition, word, byte in self._candidate_fields(address, value.kind):
                if condition.varies or condition == TRUE:
                    self._store_at(writer.narrow(mask, condition), word, byte, value)
                else:
                    with writer.only_if(writer.unary("freeze", condition)):
                        self._store_at(mask, word, byte, value)
            return
        for words in self._reachable_words(address):
            self._findings.indexed[words] = True
        address, shift = self._within_word(address, value.kind)
        before = self._load_words(mask, address) if size_of(value.kind) < 8 else integer(0)
        value = insert_field(writer, before, shift, value)

        def scatter() -> None:
            name = f"@llvm.masked.scatter.{writer.suffix('i64')}.{writer.suffix('p0')}"
            writer.call(
                "void",
                name,
                writer.broadcast(value),
                self._lane_pointers(address),
                integer(8, "i32"),
                writer.broadcast(mask),
            )

        self._uniform_or_not(
            mask,
            address,
            lambda common_address: writer.put(self._fields.vector_at(common_address), value, mask),
            scatter,
        )

    def fill(self, mask: Value, target: Value, source: Value, size: Value) -> None:
        """Writes a `memmove` of `size` bytes, or a `memset` if the source is a byte."""
        writer = self._writer
        operands = [size, target]
        if source.kind != "i8":
            operands.append(source)
        if all(operand.known is not None for operand in operands):
            count = writer.rely_on(size) or 0
            if count <= _MAX_UNROLLED_BYTES:
                unit = math.gcd(8, *(operand.known or 0 for operand in operands))
                offsets = [integer(offset) for offset in range(0, count, unit)]
                # All parts are read before any is written, since the two ranges may overlap.
                parts = [self._read_part(mask, source, at, f"i{8 * unit}") for at in offsets]
                for offset, part in zip(offsets, parts, strict=True):
                    self.store(mask, writer.binary("add", target, offset), part)
                return
        for operand in operands:  # the loop moves whole words only
            odd_bytes = writer.binary("and", operand, integer(7))
            writer.give_up(writer.narrow(mask, writer.binary("icmp ne", odd_bytes, integer(0))))
        self._fill_in_loop(mask, target, source, size)

    def _read_part(self, mask: Value, source: Value, offset: Value, kind: str) -> Value:
        writer = self._writer
        if source.kind == "i8":
            byte = writer.cast("zext", source, kind)
            return writer.binary("mul", byte, integer(_EVERY_BYTE, kind))
        return self.load(mask, writer.binary("add", source, offset), kind)

    def _fill_in_loop(self, mask: Value, target: Value, source: Value, size: Value) -> None:
        writer = self._writer
        binary = writer.binary
        writer.hazards += 1
        bytes_done = writer.slot("i64", False)
        writer.put(bytes_done, integer(0))
        again = writer.label()
        offset = writer.get(bytes_done)
        unfinished = writer.narrow(mask, binary("icmp ult", offset, size))
        with writer.only_if(writer.any_of(unfinished)):
            writer.put(bytes_done, binary("add", offset, integer(8)))
            if source.kind != "i8":  # a move to a higher address goes backwards
                from_the_end = binary("sub", binary("sub", size, integer(8)), offset)
                offset = writer.select(binary("icmp ugt", target, source), from_the_end, offset)
            address = binary("add", target, offset)
            self.store(unfinished, address, self._read_part(unfinished, source, offset, "i64"))
            writer.go_to(again)

    def _candidate_fields(self, address: Value, kind: str) -> list[_Candidate]:
        self._writer.premises |= address.depends_on
        choices = []
        for number in sorted(address.candidates):
            word, byte = divmod(number - ORIGIN, 8)
            if not 0 <= word < len(self._findings.indexed) or byte + size_of(kind) > 8:
                raise Unsupported("an address of no field")
            condition = TRUE
            if not address.known:
                condition = self._writer.binary("icmp eq", address, integer(number))
            choices.append(_Candidate(condition, word, byte))
        return choices

    def _load_at(self, word: int, byte: int, kind: str) -> Value:
        if not self._findings.indexed[word]:
            return self._fields.load(word, byte, kind)
        vector = self._fields.vector_at(integer(ORIGIN + 8 * word))
        whole = self._writer.get(vector)._replace(word=word)
        return extract_field(self._writer, whole, integer(8 * byte), kind)

    def _store_at(self, mask: Value, word: int, byte: int, value: Value) -> None:
        writer = self._writer
        if self._findings.indexed[word]:
            place = self._fields.vector_at(integer(ORIGIN + 8 * word))
            writer.put(
                place, insert_field(writer, writer.get(place), integer(8 * byte), value), mask
            )
        else:
            self._fields.store(mask, word, byte, value)

    def _reachable_words(self, address: Value) -> list[slice]:
        """Returns the ranges of words that a computed address may point to."""
        if not address.within or address.within & OUTSIDE:
            raise Unsupported("an address that may lie anywhere")
        self._writer.hazards += 1
        if address.candidates and min(address.candidates) >= ORIGIN:
            self._writer.premises |= address.depends_on
            first_word = (min(address.candidates) - ORIGIN) // 8
            last_word = (max(address.candidates) - ORIGIN) // 8
            return [slice(first_word, last_word + 1)]
        return [slice(record.start, record.stop) for record in address.within]

    def _within_word(self, address: Value, kind: str) -> tuple[Value, Value]:
        """Returns the address of the word that holds a field, and the field's shift in bits."""
        binary = self._writer.binary
        address = address._replace(candidates=frozenset())
        if size_of(kind) == 8:
            return address, integer(0)
        word_address = binary("and", address, integer(-8))
        byte = binary("and", address, integer(7))
        return word_address, binary("shl", byte, integer(3))

    def _load_words(self, mask: Value, address: Value) -> Value:
        writer = self._writer
        result = writer.slot("i64", True)
        self._uniform_or_not(
            mask,
            address,
            lambda common_address: writer.put(
                result, writer.get(self._fields.vector_at(common_address))
            ),
            lambda: writer.put(result, self._gather(mask, self._lane_pointers(address), "i64")),
        )
        return writer.get(result)

    def _uniform_or_not(
        self,
        mask: Value,
        address: Value,
        together: Callable[[Value], None],
        apart: Callable[[], None],
    ) -> None:
        """Writes `together` for when all lanes have one address, and `apart` for when they do not.

        An index that could differ between the lanes seldom does, and a gather is slow.
        """
        writer = self._writer
        if not address.varies:
            together(address)
            return
        common_address = writer.in_first_lane(mask, address)
        done = writer.name()
        differing = writer.narrow(mask, writer.binary("icmp ne", address, common_address))
        with writer.only_if(writer.any_of(differing)):
            apart()
            writer.go_to(done)
        together(common_address)
        writer.label(done)

    def _lane_pointers(self, addresses: Value) -> Value:
        """Returns a vector of real pointers, to each lane's word at its own virtual address."""
        writer = self._writer
        elements = ", ".join(f"i64 {8 * lane}" for lane in range(writer.lanes))
        lane_offsets = Value("i64", f"<{elements}>", True)
        offsets_in_run = writer.binary("sub", addresses, integer(ORIGIN))
        vector_offsets = writer.binary("mul", offsets_in_run, integer(writer.lanes))
        offsets = writer.binary("add", vector_offsets, lane_offsets)
        return writer.emit("ptr", True, f"getelementptr i8, ptr %memory, {writer.typed(offsets)}")

    def _gather(self, mask: Value, pointers: Value, kind: str) -> Value:
        writer = self._writer
        otherwise = Value(kind, "poison", True)
        name = f"@llvm.masked.gather.{writer.suffix(kind)}.{writer.suffix('p0')}"
        return writer.call(
            kind, name, pointers, integer(1, "i32"), writer.broadcast(mask), otherwise, varies=True
        )
