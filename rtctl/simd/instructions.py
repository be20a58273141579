"""Widens the instructions that neither branch nor return. `widening` handles those that do."""

import re
from typing import Protocol

from rtctl.jit.pointers import CONSTANT, IN_ALL_RUNS
from rtctl.simd.errors import Unsupported
from rtctl.simd.listing import SHARED, Instruction, operand, size_of, split
from rtctl.simd.paths import Lanes
from rtctl.simd.storage import Storage
from rtctl.simd.values import OUTSIDE, Value, bit_width, integer, scalar_kind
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


class Scope(Protocol):
    """What an instruction needs from the call of the function that it is in."""

    def value(self, kind: str, text: str) -> Value: ...

    def local(self, name: str, size: int) -> Value:
        """Returns the address of one of the function's local arrays."""

    def constant(self, value: Value) -> Value:
        """Returns a loaded value as its word began, on the code's promise that it never changes."""

    def call(self, function: str, lanes: Lanes, arguments: list[Value]) -> Value | None:
        """Inlines a call. Returns None if the function is one of a library."""


class Instructions:
    """Widens the instructions of one block, which runs in the given `lanes`."""

    def __init__(self, writer: Writer, storage: Storage, scope: Scope, lanes: Lanes) -> None:
        self._writer = writer
        self._storage = storage
        self._scope = scope
        self._lanes = lanes
        self._mask = lanes.mask

    def widen(self, instruction: Instruction) -> Value | None:
        """Writes the instruction, and returns its result if it has one. Raises `Unsupported`."""
        writer = self._writer
        opcode = instruction.opcode
        rest = instruction.rest
        if opcode in ("icmp", "fcmp"):
            predicate, rest = rest.split(" ", 1)
            return writer.binary(f"{opcode} {predicate}", *self._pair(rest))
        if opcode in _BINARY:
            return self._arithmetic(opcode, *self._pair(rest))
        if opcode in _DIVISIONS:
            return self._division(opcode, *self._pair(rest))
        if opcode in ("fneg", "freeze"):
            return writer.unary(opcode, self._value(rest))
        if opcode in (*_CASTS, "inttoptr", "ptrtoint"):
            return self._cast(opcode, *rest.split(" to "))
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
        call = _CALL.fullmatch(rest)
        if opcode == "call" and call:
            kind, function, arguments = call.groups()
            if function.startswith(_HINTS):
                return None
            return self._call(kind, function, split(arguments))
        raise Unsupported(f"{opcode} {rest}")

    def _arithmetic(self, opcode: str, left: Value, right: Value) -> Value:
        if opcode in _SHIFTS and not right.text.isdigit():
            width = integer(bit_width(right.kind), right.kind)
            self._give_up_where(self._writer.binary("icmp uge", right, width))
        return self._writer.binary(opcode, left, right)

    def _division(self, opcode: str, left: Value, right: Value) -> Value:
        writer = self._writer
        if opcode == "udiv" and left.varies and left.kind == "i64":
            quotient = self._divide_by_constant(left, right)
            if quotient:
                return quotient
        if right.varies:  # a lane that is not running must not divide by zero
            right = writer.select(self._mask, right, integer(1, right.kind))
        if not right.text.isdigit():
            writer.hazards += 1
        return writer.binary(opcode, left, right)

    def _cast(self, opcode: str, source: str, kind: str) -> Value:
        signed = opcode == "fptosi"
        if opcode == "fptoui" or (signed and kind not in ("i32", "i64")):
            self._give_up_unless_it_fits(self._value(source), bit_width(kind), signed=signed)
        value = self._writer.cast(opcode, self._value(source), scalar_kind(kind))
        return value._replace(within=OUTSIDE) if kind == SHARED else value

    def _value(self, text: str) -> Value:
        return self._scope.value(*operand(text))

    def _pair(self, text: str) -> tuple[Value, Value]:
        first, second = split(text)
        return self._value(first), self._scope.value(operand(first).kind, second)

    def _give_up_where(self, condition: Value) -> None:
        """Leaves the lanes where LLVM's result is undefined: a vector's may not be a scalar's."""
        self._writer.give_up(self._writer.narrow(self._mask, condition))

    def _give_up_unless_it_fits(self, number: Value, bits: int, *, signed: bool) -> None:
        top = 2.0 ** (bits - 1 if signed else bits)
        bottom = -top if signed else 0.0
        for predicate, bound in (("uge", top), ("ult", bottom)):
            limit = Value(number.kind, f"{bound:.1f}")
            self._give_up_where(self._writer.binary(f"fcmp {predicate}", number, limit))

    def _divide_by_constant(self, number: Value, divisor: Value) -> Value | None:
        """Divides by multiplying with the reciprocal. Returns None where that is not exact.

        The quotient is the top word of a 128-bit product, shifted. That product is built from
        halves of words, since LLVM would compute it one lane at a time.
        """
        if not divisor.text.isdigit() or int(divisor.text) < 3:
            return None
        constant = int(divisor.text)
        shift = (constant - 1).bit_length() - 1
        reciprocal, remainder = divmod(2 ** (64 + shift) + constant - 1, constant)
        if constant - 1 - remainder > 2**shift:  # it was rounded up by too much
            return None
        binary = self._writer.binary

        def halves(word: Value) -> tuple[Value, Value]:
            return binary("lshr", word, integer(32)), binary("and", word, integer(2**32 - 1))

        high, low = halves(number)
        reciprocal_high, reciprocal_low = halves(integer(reciprocal))
        high_by_low = binary("mul", high, reciprocal_low)
        low_carry, _ = halves(binary("mul", low, reciprocal_low))
        carry, middle = halves(binary("add", high_by_low, low_carry))
        middle_carry, _ = halves(binary("add", binary("mul", low, reciprocal_high), middle))
        carry = binary("add", carry, middle_carry)
        top_word = binary("add", binary("mul", high, reciprocal_high), carry)
        return binary("lshr", top_word, integer(shift))

    def _element(self, kind: str, base: str, *indices: str) -> Value:
        """Returns the address that a `getelementptr` computes."""
        writer = self._writer
        address = self._value(base)
        for index in indices:
            position = writer.cast("sext", self._value(index), "i64")
            offset = writer.binary("mul", position, integer(size_of(kind)))
            address = writer.binary("add", address, offset)
            kind = kind.partition(" x ")[2][:-1]  # from "[N x T]" to "T"
        return address

    def _local(self, name: str, kind: str, count: str = "i64 1") -> Value:
        times = operand(count).text
        if not times.isdigit():
            raise Unsupported("an array whose length is not known")
        return self._scope.local(name, size_of(kind) * int(times))

    def _load(self, kind: str, pointer: str) -> Value:
        address = self._value(pointer)
        if address.within == OUTSIDE and kind == "ptr":
            raise Unsupported("a constant that points elsewhere")
        return self._storage.load(self._mask, address, scalar_kind(kind))

    def _call(self, kind: str, function: str, listed: list[str]) -> Value | None:
        writer = self._writer
        mask = self._mask
        arguments = [self._value(text) for text in listed]
        # `rtctl.jit.pointers` marks its promises to the lanes as empty inline assembly.
        if function == f'asm "", "{CONSTANT}"':
            return self._scope.constant(arguments[0])
        if function == f'asm "", "{IN_ALL_RUNS}"':
            failing = writer.narrow(mask, writer.binary("icmp eq", arguments[0], integer(0)))
            holds = writer.cast("zext", writer.negate(writer.any_of(failing)), "i64")
            return Value(holds.kind, holds.text)
        if function.startswith("asm"):
            raise Unsupported(function)
        if function.startswith(("@llvm.memset", "@llvm.memcpy", "@llvm.memmove")):
            self._storage.fill(mask, *arguments[:3])
            return None
        result = self._scope.call(function, self._lanes, arguments)
        if result:
            return result
        takes_pointer = any(text.startswith("ptr") for text in listed)
        if takes_pointer or kind not in ("double", "float", "i1", "i32", "i64"):
            raise Unsupported(function)
        return writer.call_math(mask, kind, function, arguments)
