"""Widens the instructions that neither branch nor return."""

import re
from typing import Protocol

from rtctl.jit.pointers import CONSTANT, IN_ALL_RUNS
from rtctl.simd.listing import SHARED, Instruction, Unsupported, operand, size_of, split
from rtctl.simd.paths import Lanes
from rtctl.simd.storage import Storage
from rtctl.simd.values import OUTSIDE, Value, integer, plain
from rtctl.simd.writer import Writer

_SHIFTS = ("shl", "lshr", "ashr")
_BINARY = (
    *_SHIFTS,
    "add",
    "sub",
    "mul",
    "and",
    "or",
    "xor",
    "fadd",
    "fsub",
    "fmul",
    "fdiv",
    "frem",
)
_DIVISIONS = ("udiv", "sdiv", "urem", "srem")
_CASTS = (
    "trunc",
    "zext",
    "sext",
    "fptrunc",
    "fpext",
    "fptosi",
    "fptoui",
    "sitofp",
    "uitofp",
    "bitcast",
)
_CALL = re.compile(r'(?:\w+ )*?(\S+) (asm "", "[^"]*"|[@%][-\w.$]+)\((.*)\)')
_HINTS = ("@llvm.assume", "@llvm.lifetime", "@llvm.experimental.noalias")


class Surroundings(Protocol):
    def value(self, kind: str, text: str) -> Value: ...

    def local(self, name: str, size: int) -> Value:
        """The address of one of the function's own arrays."""

    def constant(self, value: Value) -> Value:
        """A value that was loaded from a word which never changes."""

    def call(self, function: str, lanes: Lanes, arguments: list[Value]) -> Value | None:
        """None if the function is one of a library."""


class Instructions:
    """Of one block, which runs in those `lanes`."""

    def __init__(self, writer: Writer, storage: Storage, scope: Surroundings, lanes: Lanes) -> None:
        self._writer, self._storage, self._scope = writer, storage, scope
        self._lanes, self._mask = lanes, lanes.mask

    def widen(self, instruction: Instruction) -> Value | None:
        writer, opcode, rest = self._writer, instruction.opcode, instruction.rest
        if opcode in ("icmp", "fcmp"):
            predicate, rest = rest.split(" ", 1)
            return writer.binary(f"{opcode} {predicate}", *self._pair(rest))
        if opcode in _BINARY:
            left, right = self._pair(rest)
            if opcode in _SHIFTS and not right.text.isdigit():
                self._give_up_where(
                    writer.binary("icmp uge", right, integer(int(right.kind[1:]), right.kind))
                )
            return writer.binary(opcode, left, right)
        if opcode in _DIVISIONS:
            left, right = self._pair(rest)
            if (
                opcode == "udiv"
                and left.varies
                and left.kind == "i64"
                and (quotient := self._quotient(left, right))
            ):
                return quotient
            if right.varies:  # a lane that is not running must not divide by zero
                right = writer.select(self._mask, right, integer(1, right.kind))
            writer.hazards += not right.text.isdigit()
            return writer.binary(opcode, left, right)
        if opcode in ("fneg", "freeze"):
            return writer.unary(opcode, self._value(rest))
        if opcode in (*_CASTS, "inttoptr", "ptrtoint"):
            source, kind = rest.split(" to ")
            if opcode == "fptoui" or (opcode == "fptosi" and kind not in ("i32", "i64")):
                self._give_up_unless_it_fits(
                    self._value(source), int(kind[1:]), signed=opcode == "fptosi"
                )
            value = writer.cast(opcode, self._value(source), plain(kind))
            return value._replace(within=OUTSIDE) if kind == SHARED else value
        if opcode == "select":
            return writer.select(*map(self._value, split(rest)))
        if opcode == "getelementptr":
            return self._element(*split(rest))
        if opcode == "alloca":
            return self._local(instruction.result, *split(rest))
        if opcode == "load":
            return self._load(*split(rest))
        if opcode == "store":
            value, address = map(self._value, split(rest))
            self._storage.store(self._mask, address, value)
            return None
        if opcode == "call" and (match := _CALL.fullmatch(rest)):
            return (
                None
                if match[2].startswith(_HINTS)
                else self._call(match[1], match[2], split(match[3]))
            )
        raise Unsupported(f"{opcode} {rest}")

    def _value(self, text: str) -> Value:
        return self._scope.value(*operand(text))

    def _pair(self, text: str) -> tuple[Value, Value]:
        first, second = split(text)
        return self._value(first), self._scope.value(operand(first).kind, second)

    def _give_up_where(self, condition: Value) -> None:
        """For what LLVM leaves undefined, where a vector instruction and a scalar one may answer differently."""
        self._writer.give_up(self._writer.narrowed(self._mask, condition))

    def _give_up_unless_it_fits(self, number: Value, bits: int, *, signed: bool) -> None:
        top = 2.0 ** (bits - signed)
        for predicate, bound in (("uge", top), ("ult", -top if signed else 0.0)):
            self._give_up_where(
                self._writer.binary(f"fcmp {predicate}", number, Value(number.kind, f"{bound:.1f}"))
            )

    def _quotient(self, number: Value, divisor: Value) -> Value | None:
        """The top half of a product with the reciprocal, from halves of words. LLVM would take the lanes apart."""
        if not divisor.text.isdigit() or (by := int(divisor.text)) < 3:
            return None
        shift, binary = (by - 1).bit_length() - 1, self._writer.binary
        reciprocal, left = divmod(2 ** (64 + shift) + by - 1, by)
        if by - 1 - left > 2**shift:  # it was rounded up by too much
            return None

        def halves(word: Value) -> tuple[Value, Value]:
            return binary("lshr", word, integer(32)), binary("and", word, integer(2**32 - 1))

        (high, low), (by_high, by_low) = halves(number), halves(integer(reciprocal))
        carry, middle = halves(
            binary("add", binary("mul", high, by_low), halves(binary("mul", low, by_low))[0])
        )
        carry = binary("add", carry, halves(binary("add", binary("mul", low, by_high), middle))[0])
        return binary("lshr", binary("add", binary("mul", high, by_high), carry), integer(shift))

    def _element(self, kind: str, base: str, *indices: str) -> Value:
        writer, address = self._writer, self._value(base)
        for index in indices:
            offset = writer.binary(
                "mul", writer.cast("sext", self._value(index), "i64"), integer(size_of(kind))
            )
            address, kind = writer.binary("add", address, offset), kind.partition(" x ")[2][:-1]
        return address

    def _local(self, name: str, kind: str, count: str = "i64 1") -> Value:
        if not (times := operand(count).text).isdigit():
            raise Unsupported("an array whose length is not known")
        return self._scope.local(name, size_of(kind) * int(times))

    def _load(self, kind: str, pointer: str) -> Value:
        address = self._value(pointer)
        if address.within == OUTSIDE and kind == "ptr":
            raise Unsupported("a constant that points elsewhere")
        return self._storage.load(self._mask, address, plain(kind))

    def _call(self, kind: str, function: str, listed: list[str]) -> Value | None:
        writer, mask, arguments = self._writer, self._mask, [*map(self._value, listed)]
        if function == f'asm "", "{CONSTANT}"':
            return self._scope.constant(arguments[0])
        if function == f'asm "", "{IN_ALL_RUNS}"':
            failing = writer.narrowed(mask, writer.binary("icmp eq", arguments[0], integer(0)))
            holds = writer.cast("zext", writer.negated(writer.any_of(failing)), "i64")
            return Value(holds.kind, holds.text)
        if function.startswith("asm"):
            raise Unsupported(function)
        if function.startswith(("@llvm.memset", "@llvm.memcpy", "@llvm.memmove")):
            self._storage.fill(mask, *arguments[:3])
            return None
        if result := self._scope.call(function, self._lanes, arguments):
            return result
        if kind not in ("double", "float", "i1", "i32", "i64") or any(
            each.startswith("ptr") for each in listed
        ):
            raise Unsupported(function)
        return writer.mathematics(mask, kind, function, arguments)
