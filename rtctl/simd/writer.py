"""Writes the lines of the one function, and leaves out the arithmetic whose result is known."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

from rtctl.simd.values import FALSE, TRUE, Value, integer, one_of, possible

Place = list[Any]  # of lines, and of places whose lines are written later

# These give the same bits for a vector. Each is listed with the number of its leading arguments that are data.
_EXACT = dict.fromkeys(
    ("fabs", "sqrt", "floor", "ceil", "trunc", "rint", "nearbyint", "round", "abs", "ctpop"), 1
)
_EXACT |= dict.fromkeys(
    ("copysign", "smin", "smax", "umin", "umax", "usub.sat", "uadd.sat", "minnum", "maxnum"), 2
)
_EXACT |= {"is.fpclass": 1, "ctlz": 1, "cttz": 1, "fshl": 3, "fshr": 3}
_SUFFIXES = {"double": "f64", "float": "f32"}


class Writer:
    """A mask is an `i1` that holds in the lanes that are running."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.module: dict[str, str] = {}  # constants and declarations, by name
        self.premises: set[int] = set()  # the words whose numbers the code relies on
        self.opening: Place = []
        self.lines: Place = [self.opening]
        self.region = ""  # what is written while this stays the same always runs together
        self.work = 0  # instructions on vectors
        self.hazards = 0  # instructions that must not run with an empty mask
        self._numbers = count()

    def text(self) -> str:
        def flat(place: Place) -> Iterator[str]:
            for each in place:
                yield from flat(each) if isinstance(each, list) else (each,)

        return "\n".join(flat(self.lines))

    def name(self) -> str:
        return f"v{next(self._numbers)}"

    def do(self, text: str) -> None:
        self.lines.append(text)

    def emit(self, kind: str, varies: bool, text: str) -> Value:
        self.lines.append(f"%{(name := self.name())} = {text}")
        self.work += varies
        return Value(kind, f"%{name}", varies)

    def place(self) -> Place:
        self.lines.append(place := list[Any]())
        return place

    @contextmanager
    def at(self, place: Place) -> Iterator[None]:
        self.lines, present = place, self.lines
        try:
            yield
        finally:
            self.lines = present

    def type_of(self, kind: str, varies: bool = True) -> str:
        return f"<{self.lanes} x {kind}>" if varies else kind

    def typed(self, value: Value) -> str:
        return f"{self.type_of(value.kind, value.varies)} {value.text}"

    def suffix(self, kind: str) -> str:
        return f"v{self.lanes}{_SUFFIXES.get(kind, kind)}"

    # Arithmetic.

    def settled(self, value: Value) -> int | None:
        """Its number, if that is known. The code then holds only for runs that have the same."""
        if value.known is not None:
            self.premises |= value.because
        return value.known

    def simplest(self, value: Value) -> Value:
        if value.known is None or (value.because and not value.varies):
            return value
        return integer(self.settled(value) or 0, value.kind)._replace(within=value.within)

    def _result(self, opcode: str, kind: str, text: str, *operands: Value) -> Value:
        among, because = (
            possible(opcode, kind, *operands),
            operands[0].because | operands[-1].because,
        )
        if len(among) == 1 and not because:
            return integer(min(among), kind)
        value = self.emit(kind, operands[0].varies, text)
        return self.simplest(value._replace(among=among, because=because)) if among else value

    def spread(self, value: Value) -> Value:
        if value.varies:
            return value
        if not value.text.startswith("%"):
            return value._replace(text=f"splat ({self.typed(value)})", varies=True)
        vector, work = self.type_of(value.kind), self.work
        first = self.emit(
            value.kind, True, f"insertelement {vector} poison, {self.typed(value)}, i32 0"
        ).text
        shuffle = f"shufflevector {vector} {first}, {vector} poison, {self.type_of('i32')} zeroinitializer"
        value, self.work = (
            value._replace(text=self.emit(value.kind, True, shuffle).text, varies=True),
            work,
        )
        return value

    def alike(self, *values: Value) -> list[Value]:
        return [*map(self.spread, values)] if any(value.varies for value in values) else [*values]

    def unary(self, opcode: str, value: Value) -> Value:
        return self._result(opcode, value.kind, f"{opcode} {self.typed(value)}", value)._replace(
            within=value.within
        )

    def binary(self, opcode: str, left: Value, right: Value) -> Value:
        if left.kind == "i1" and opcode in ("and", "or"):
            for one, other in ((left, right), (right, left)):
                if (number := self.settled(one)) is not None:
                    return other if number == (opcode == "and") else integer(number, "i1")
        left, right = self.alike(left, right)
        kind = "i1" if "cmp " in opcode else left.kind
        value = self._result(
            opcode, kind, f"{opcode} {self.typed(left)}, {right.text}", left, right
        )
        return (
            value._replace(within=left.within | right.within)
            if opcode in ("add", "sub", "and", "or")
            else value
        )

    def negated(self, condition: Value) -> Value:
        return self.binary("xor", condition, TRUE)

    def cast(self, opcode: str, value: Value, kind: str) -> Value:
        if value.kind == kind:
            return value
        return self._result(
            opcode,
            kind,
            f"{opcode} {self.typed(value)} to {self.type_of(kind, value.varies)}",
            value,
        )

    def select(self, condition: Value, first: Value, second: Value) -> Value:
        if (number := self.settled(condition)) is not None:
            return first if number else second
        one, other = self.alike(first, second, condition)[:2]
        value = self.emit(
            one.kind, one.varies, f"select {', '.join(map(self.typed, (condition, one, other)))}"
        )
        return self.simplest(one_of(value, (first, second)))

    def call(self, kind: str, function: str, *arguments: Value, varies: bool = False) -> Value:
        result, kinds = (
            self.type_of(kind, varies),
            (self.type_of(each.kind, each.varies) for each in arguments),
        )
        self.module.setdefault(function, f"declare {result} {function}({', '.join(kinds)})")
        text = f"call {result} {function}({', '.join(map(self.typed, arguments))})"
        if kind == "void":
            self.do(text)
            return Value(kind, "")
        return self.emit(kind, varies, text)

    def mathematics(self, mask: Value, kind: str, function: str, arguments: list[Value]) -> Value:
        """A function of numbers alone. Unless it is exact, each lane calls the very code that it would alone."""
        stem = re.sub(r"^@(llvm\.)?|\.[if]\d+$", "", function)
        data = _EXACT.get(stem, 0) if function.startswith("@llvm.") or stem == "sqrt" else 0
        if not data:
            arguments = [*map(self._hidden, arguments)]
        if not any(each.varies for each in arguments):
            value = self.call(kind, function, *arguments)
            if data == 2 and (among := possible(stem, kind, *arguments)):
                return self.simplest(
                    value._replace(among=among, because=arguments[0].because | arguments[1].because)
                )
            return value
        if data:
            name = f"@llvm.{stem}.{self.suffix(arguments[0].kind)}"
            return self.call(
                kind, name, *map(self.spread, arguments[:data]), *arguments[data:], varies=True
            )
        waiting, found = self.slot(f"i{self.lanes}", False), self.slot(kind, True)
        self.put(waiting, self._bits(mask))
        self.put(found, Value(kind, "poison"))
        again, left = self.label(), self.get(waiting)
        with self.only_if(self.binary("icmp ne", left, integer(0, left.kind))):
            lane = self._lowest(left)
            one = self.call(kind, function, *(self._in_lane(lane, each) for each in arguments))
            parts = ", ".join(map(self.typed, (self.get(found), one, lane)))
            self.put(found, self.emit(kind, True, f"insertelement {parts}"))
            self.put(
                waiting, self.binary("and", left, self.binary("sub", left, integer(1, left.kind)))
            )
            self.go_to(again)
        return self.get(found)

    def _hidden(self, value: Value) -> Value:
        """LLVM would put other code in place of `pow` and its like, if it knew more of an argument than alone."""
        if value.varies or value.kind not in _SUFFIXES:
            return value
        return self.call(value.kind, f"@llvm.arithmetic.fence.{_SUFFIXES[value.kind]}", value)

    # Masks.

    def narrowed(self, mask: Value, condition: Value) -> Value:
        """The lanes of `mask` in which the condition holds. In the others, it may be any nonsense."""
        return self.binary("and", mask, self.unary("freeze", condition))

    def any_of(self, mask: Value) -> Value:
        return (
            self.binary("icmp ne", self._bits(mask), integer(0, f"i{self.lanes}"))
            if mask.varies
            else mask
        )

    def in_first_lane(self, mask: Value, value: Value) -> Value:
        self.hazards += 1
        return self._in_lane(self._lowest(self._bits(mask)), value)

    def _bits(self, mask: Value) -> Value:
        return self.emit(
            f"i{self.lanes}", False, f"bitcast {self.typed(self.spread(mask))} to i{self.lanes}"
        )

    def _lowest(self, bits: Value) -> Value:
        return self.call(bits.kind, f"@llvm.cttz.{bits.kind}", bits, TRUE)

    def _in_lane(self, lane: Value, value: Value) -> Value:
        if not value.varies:
            return value
        return self.emit(
            value.kind, False, f"extractelement {self.typed(value)}, {self.typed(lane)}"
        )

    # A slot is a variable. LLVM keeps it in registers where it can.

    def slot(self, kind: str, varies: bool) -> Value:
        self.opening.append(f"%{(name := self.name())} = alloca {self.type_of(kind, varies)}")
        return Value(kind, f"%{name}", varies)

    def get(self, slot: Value) -> Value:
        text = f"load {self.type_of(slot.kind, slot.varies)}, ptr {slot.text}, align 8"
        return self.emit(slot.kind, False, text)._replace(varies=slot.varies)

    def put(self, slot: Value, value: Value, mask: Value = TRUE) -> None:
        """Outside the mask, a vector keeps what it has."""
        if slot.varies:
            value = self.spread(value if mask == TRUE else self.select(mask, value, self.get(slot)))
        self.do(f"store {self.typed(value)}, ptr {slot.text}, align 8")

    # Branches.

    def label(self, name: str = "") -> str:
        name = name or self.name()
        self.lines += [f"br label %{name}", f"{name}:"]
        return name

    def go_to(self, label: str, unless: Value = FALSE) -> None:
        self.lines += [
            f"br {self.typed(unless)}, label %{(name := self.name())}, label %{label}",
            f"{name}:",
        ]

    @contextmanager
    def apart(self) -> Iterator[None]:
        """For lines that may not run whenever those around them do."""
        self.region, around = self.name(), self.region
        try:
            yield
        finally:
            self.region = around

    @contextmanager
    def only_if(self, condition: Value) -> Iterator[None]:
        self.go_to(end := self.name(), unless=condition)
        try:
            with self.apart():
                yield
        finally:
            self.label(end)

    def give_up(self, mask: Value) -> None:
        """If there is any lane in it."""
        self.go_to("unsupported", unless=self.negated(self.any_of(mask)))
