"""Writes loads and stores. What a computed address may reach stays in memory; all else is one of the `Fields`."""

import math
from collections.abc import Callable

from rtctl.simd.fields import Fields, Findings, field_of, with_field
from rtctl.simd.image import ORIGIN
from rtctl.simd.listing import Unsupported, size_of
from rtctl.simd.values import OUTSIDE, TRUE, Value, integer
from rtctl.simd.writer import Writer

_FEW = 4  # addresses, as when LLVM has merged the stores of two branches
_SHORT = 512  # bytes that are filled without a loop


class Storage:
    def __init__(self, writer: Writer, fields: Fields, findings: Findings) -> None:
        self._writer, self._fields, self._findings = writer, fields, findings

    def load(self, mask: Value, address: Value, kind: str) -> Value:
        writer = self._writer
        if address.within == OUTSIDE:
            writer.hazards += 1
            pointer = writer.cast("inttoptr", address, "ptr")
            return (
                self._gather(mask, pointer, kind)
                if address.varies
                else writer.get(pointer._replace(kind=kind))
            )
        if 0 < len(address.among) <= _FEW:
            first, *others = self._choices(address, kind)
            value = self._load_at(*first[1:], kind)
            for condition, word, byte in others:
                value = writer.select(condition, self._load_at(word, byte, kind), value)
            return value
        for words in self._reach(address):
            self._findings.loose[words] |= self._findings.written[words].any(axis=1)
        whole, shift = self._within_word(address, kind)
        return field_of(writer, self._load_words(mask, whole), shift, kind)

    def store(self, mask: Value, address: Value, value: Value) -> None:
        writer = self._writer
        if address.within & OUTSIDE:
            raise Unsupported("a store to a constant")
        if 0 < len(address.among) <= _FEW:
            for condition, word, byte in self._choices(address, value.kind):
                if condition.varies or condition == TRUE:
                    self._store_at(writer.narrowed(mask, condition), word, byte, value)
                else:
                    with writer.only_if(writer.unary("freeze", condition)):
                        self._store_at(mask, word, byte, value)
            return
        for words in self._reach(address):
            self._findings.loose[words] = True
        address, shift = self._within_word(address, value.kind)
        before = self._load_words(mask, address) if size_of(value.kind) < 8 else integer(0)
        value = with_field(writer, before, shift, value)

        def scatter() -> None:
            name = f"@llvm.masked.scatter.{writer.suffix('i64')}.{writer.suffix('p0')}"
            writer.call(
                "void",
                name,
                writer.spread(value),
                self._places(address),
                integer(8, "i32"),
                writer.spread(mask),
            )

        self._either(
            mask, address, lambda one: writer.put(self._fields.vector_at(one), value, mask), scatter
        )

    def fill(self, mask: Value, target: Value, source: Value, size: Value) -> None:
        """`memmove`, or `memset` if the source is a byte."""
        writer, binary = self._writer, self._writer.binary

        def part_at(lanes: Value, offset: Value, kind: str) -> Value:
            if source.kind == "i8":
                return binary(
                    "mul", writer.cast("zext", source, kind), integer(0x0101010101010101, kind)
                )
            return self.load(lanes, binary("add", source, offset), kind)

        ends = [size, target] if source.kind == "i8" else [size, target, source]
        if (
            all(each.known is not None for each in ends)
            and (count := writer.settled(size) or 0) <= _SHORT
        ):
            unit = math.gcd(8, *(each.known or 0 for each in ends))
            offsets = [*map(integer, range(0, count, unit))]
            for offset, part in [
                (offset, part_at(mask, offset, f"i{8 * unit}")) for offset in offsets
            ]:
                self.store(mask, binary("add", target, offset), part)
            return
        for each in ends:
            writer.give_up(
                writer.narrowed(
                    mask, binary("icmp ne", binary("and", each, integer(7)), integer(0))
                )
            )
        writer.hazards += 1
        writer.put(done := writer.slot("i64", False), integer(0))
        again, offset = writer.label(), writer.get(done)
        with writer.only_if(
            writer.any_of(left := writer.narrowed(mask, binary("icmp ult", offset, size)))
        ):
            writer.put(done, binary("add", offset, integer(8)))
            if source.kind != "i8":
                from_the_end = binary("sub", binary("sub", size, integer(8)), offset)
                offset = writer.select(binary("icmp ugt", target, source), from_the_end, offset)
            self.store(left, binary("add", target, offset), part_at(left, offset, "i64"))
            writer.go_to(again)

    def _choices(self, address: Value, kind: str) -> list[tuple[Value, int, int]]:
        """For each address that it may be: whether it is, the word, and the byte in that."""
        self._writer.premises |= address.because
        choices = []
        for number in sorted(address.among):
            word, byte = divmod(number - ORIGIN, 8)
            if not 0 <= word < len(self._findings.loose) or byte + size_of(kind) > 8:
                raise Unsupported("an address of no field")
            chosen = (
                TRUE if address.known else self._writer.binary("icmp eq", address, integer(number))
            )
            choices.append((chosen, word, byte))
        return choices

    def _load_at(self, word: int, byte: int, kind: str) -> Value:
        if not self._findings.loose[word]:
            return self._fields.load(word, byte, kind)
        whole = self._writer.get(self._fields.vector_at(integer(ORIGIN + 8 * word)))._replace(
            word=word
        )
        return field_of(self._writer, whole, integer(8 * byte), kind)

    def _store_at(self, mask: Value, word: int, byte: int, value: Value) -> None:
        writer = self._writer
        if self._findings.loose[word]:
            place = self._fields.vector_at(integer(ORIGIN + 8 * word))
            writer.put(place, with_field(writer, writer.get(place), integer(8 * byte), value), mask)
        else:
            self._fields.store(mask, word, byte, value)

    def _reach(self, address: Value) -> list[slice]:
        """The words that it may be the address of."""
        if not address.within or address.within & OUTSIDE:
            raise Unsupported("an address that may lie anywhere")
        self._writer.hazards += 1
        if address.among and min(address.among) >= ORIGIN:
            self._writer.premises |= address.because
            return [
                slice((min(address.among) - ORIGIN) // 8, (max(address.among) - ORIGIN) // 8 + 1)
            ]
        return [slice(record.start, record.stop) for record in address.within]

    def _within_word(self, address: Value, kind: str) -> tuple[Value, Value]:
        binary, address = self._writer.binary, address._replace(among=frozenset())
        if size_of(kind) == 8:
            return address, integer(0)
        return binary("and", address, integer(-8)), binary(
            "shl", binary("and", address, integer(7)), integer(3)
        )

    def _load_words(self, mask: Value, address: Value) -> Value:
        writer = self._writer
        found = writer.slot("i64", True)
        self._either(
            mask,
            address,
            lambda one: writer.put(found, writer.get(self._fields.vector_at(one))),
            lambda: writer.put(found, self._gather(mask, self._places(address), "i64")),
        )
        return writer.get(found)

    def _either(
        self,
        mask: Value,
        address: Value,
        together: Callable[[Value], None],
        apart: Callable[[], None],
    ) -> None:
        """An index that could differ between the lanes seldom does, and a gather is slow."""
        writer = self._writer
        if not address.varies:
            together(address)
            return
        one, done = writer.in_first_lane(mask, address), writer.name()
        with writer.only_if(
            writer.any_of(writer.narrowed(mask, writer.binary("icmp ne", address, one)))
        ):
            apart()
            writer.go_to(done)
        together(one)
        writer.label(done)

    def _places(self, addresses: Value) -> Value:
        writer = self._writer
        lanes = Value(
            "i64", f"<{', '.join(f'i64 {8 * lane}' for lane in range(writer.lanes))}>", True
        )
        words = writer.binary(
            "mul", writer.binary("sub", addresses, integer(ORIGIN)), integer(writer.lanes)
        )
        return writer.emit(
            "ptr",
            True,
            f"getelementptr i8, ptr %memory, {writer.typed(writer.binary('add', words, lanes))}",
        )

    def _gather(self, mask: Value, pointers: Value, kind: str) -> Value:
        writer, otherwise = self._writer, Value(kind, "poison", True)
        name = f"@llvm.masked.gather.{writer.suffix(kind)}.{writer.suffix('p0')}"
        return writer.call(
            kind, name, pointers, integer(1, "i32"), writer.spread(mask), otherwise, varies=True
        )
