"""Writes the LLVM text of the widened function, folding the arithmetic whose result is known.

An operation is written on scalars for as long as its operands are the same in all lanes.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count

from rtctl.simd.values import FALSE, TRUE, Value, integer, one_of, possible_results

# A place in the text where lines can be added later. It holds lines, and further places.
Place = list["str | Place"]

# The intrinsics that give the same bits for a vector as for a scalar, each with the number of its
# leading arguments that are data.
_EXACT = dict.fromkeys(
    ("fabs", "sqrt", "floor", "ceil", "trunc", "rint", "nearbyint", "round", "abs", "ctpop"), 1
)
_EXACT |= dict.fromkeys(
    ("copysign", "smin", "smax", "umin", "umax", "usub.sat", "uadd.sat", "minnum", "maxnum"), 2
)
_EXACT |= {"is.fpclass": 1, "ctlz": 1, "cttz": 1, "fshl": 3, "fshr": 3}
_SUFFIXES = {"double": "f64", "float": "f32"}


class Writer:
    """The text of one pass. A mask is an `i1` that is true in the lanes that are running."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.module: dict[str, str] = {}  # constants and declarations, by name
        self.premises: set[int] = set()  # the words whose numbers the code relies on
        self.prologue: Place = []
        self.lines: Place = [self.prologue]
        self.region = ""  # what is written while this stays the same always runs together
        self.work = 0  # instructions on vectors
        self.hazards = 0  # instructions that must not run with an empty mask
        self._numbers = count()

    def text(self) -> str:
        def flat(place: Place) -> Iterator[str]:
            for entry in place:
                if isinstance(entry, list):
                    yield from flat(entry)
                else:
                    yield entry

        return "\n".join(flat(self.lines))

    def name(self) -> str:
        return f"v{next(self._numbers)}"

    def do(self, text: str) -> None:
        self.lines.append(text)

    def emit(self, kind: str, varies: bool, text: str) -> Value:
        """Writes an instruction, and returns its result."""
        name = self.name()
        self.lines.append(f"%{name} = {text}")
        if varies:
            self.work += 1
        return Value(kind, f"%{name}", varies)

    def place(self) -> Place:
        """Marks the present end of the text, so that `at` can add lines there later."""
        place: Place = []
        self.lines.append(place)
        return place

    @contextmanager
    def at(self, place: Place) -> Iterator[None]:
        present = self.lines
        self.lines = place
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

    def rely_on(self, value: Value) -> int | None:
        """Returns the value's number if that is known, which then becomes a premise of the code."""
        if value.known is not None:
            self.premises |= value.depends_on
        return value.known

    def simplify(self, value: Value) -> Value:
        """Returns a known value as a constant, unless that would cost a scalar a premise."""
        if value.known is None or (value.depends_on and not value.varies):
            return value
        return integer(self.rely_on(value) or 0, value.kind)._replace(within=value.within)

    def _result(self, opcode: str, kind: str, text: str, *operands: Value) -> Value:
        candidates = possible_results(opcode, kind, *operands)
        depends_on = operands[0].depends_on | operands[-1].depends_on
        if len(candidates) == 1 and not depends_on:
            return integer(min(candidates), kind)
        value = self.emit(kind, operands[0].varies, text)
        return (
            self.simplify(value._replace(candidates=candidates, depends_on=depends_on))
            if candidates
            else value
        )

    def broadcast(self, value: Value) -> Value:
        """Returns the value as a vector. A broadcast does not count as work."""
        if value.varies:
            return value
        if not value.text.startswith("%"):
            return value._replace(text=f"splat ({self.typed(value)})", varies=True)
        vector = self.type_of(value.kind)
        work = self.work
        insert = f"insertelement {vector} poison, {self.typed(value)}, i32 0"
        first = self.emit(value.kind, True, insert).text
        indices = f"{self.type_of('i32')} zeroinitializer"
        shuffle = f"shufflevector {vector} {first}, {vector} poison, {indices}"
        result = self.emit(value.kind, True, shuffle)
        self.work = work
        return value._replace(text=result.text, varies=True)

    def _same_shape(self, *values: Value) -> list[Value]:
        """Returns the values as vectors if any of them is one."""
        if any(value.varies for value in values):
            return [self.broadcast(value) for value in values]
        return list(values)

    def unary(self, opcode: str, value: Value) -> Value:
        result = self._result(opcode, value.kind, f"{opcode} {self.typed(value)}", value)
        return result._replace(within=value.within)

    def binary(self, opcode: str, left: Value, right: Value) -> Value:
        if left.kind == "i1" and opcode in ("and", "or"):
            neutral = 1 if opcode == "and" else 0
            for one, other in ((left, right), (right, left)):
                number = self.rely_on(one)
                if number == neutral:
                    return other
                if number is not None:
                    return integer(number, "i1")
        left, right = self._same_shape(left, right)
        kind = "i1" if "cmp " in opcode else left.kind
        text = f"{opcode} {self.typed(left)}, {right.text}"
        value = self._result(opcode, kind, text, left, right)
        if opcode in ("add", "sub", "and", "or"):  # an address stays within its record
            return value._replace(within=left.within | right.within)
        return value

    def negate(self, condition: Value) -> Value:
        return self.binary("xor", condition, TRUE)

    def cast(self, opcode: str, value: Value, kind: str) -> Value:
        if value.kind == kind:
            return value
        text = f"{opcode} {self.typed(value)} to {self.type_of(kind, value.varies)}"
        return self._result(opcode, kind, text, value)

    def select(self, condition: Value, first: Value, second: Value) -> Value:
        number = self.rely_on(condition)
        if number is not None:
            return first if number else second
        one, other, _ = self._same_shape(first, second, condition)
        operands = ", ".join(map(self.typed, (condition, one, other)))
        value = self.emit(one.kind, one.varies, f"select {operands}")
        return self.simplify(one_of(value, (first, second)))

    def call(self, kind: str, function: str, *arguments: Value, varies: bool = False) -> Value:
        """Declares an external function and calls it. `kind` and `varies` describe its result."""
        result = self.type_of(kind, varies)
        kinds = [self.type_of(argument.kind, argument.varies) for argument in arguments]
        self.module.setdefault(function, f"declare {result} {function}({', '.join(kinds)})")
        text = f"call {result} {function}({', '.join(map(self.typed, arguments))})"
        if kind == "void":
            self.do(text)
            return Value(kind, "")
        return self.emit(kind, varies, text)

    def call_math(self, mask: Value, kind: str, function: str, arguments: list[Value]) -> Value:
        """Calls a pure function of numbers, as one vector instruction if that is exact."""
        stem = re.sub(r"^@(llvm\.)?|\.[if]\d+$", "", function)
        data_count = 0
        if function.startswith("@llvm.") or stem == "sqrt":
            data_count = _EXACT.get(stem, 0)
        if not data_count:
            arguments = [self._fence(argument) for argument in arguments]
        if not any(argument.varies for argument in arguments):
            value = self.call(kind, function, *arguments)
            candidates = possible_results(stem, kind, *arguments) if data_count == 2 else None
            if candidates:
                depends_on = arguments[0].depends_on | arguments[1].depends_on
                return self.simplify(value._replace(candidates=candidates, depends_on=depends_on))
            return value
        if data_count:
            name = f"@llvm.{stem}.{self.suffix(arguments[0].kind)}"
            data = [self.broadcast(argument) for argument in arguments[:data_count]]
            return self.call(kind, name, *data, *arguments[data_count:], varies=True)
        return self._call_in_each_lane(mask, kind, function, arguments)

    def _call_in_each_lane(
        self, mask: Value, kind: str, function: str, arguments: list[Value]
    ) -> Value:
        """Writes a loop in which each running lane calls the very code that it would alone."""
        pending_slot = self.slot(f"i{self.lanes}", False)  # a bit for each lane
        results = self.slot(kind, True)
        self.put(pending_slot, self._bits(mask))
        self.put(results, Value(kind, "poison"))
        again = self.label()
        pending = self.get(pending_slot)
        with self.only_if(self.binary("icmp ne", pending, integer(0, pending.kind))):
            lane = self._lowest(pending)
            scalars = [self._in_lane(lane, argument) for argument in arguments]
            result = self.call(kind, function, *scalars)
            operands = ", ".join(map(self.typed, (self.get(results), result, lane)))
            self.put(results, self.emit(kind, True, f"insertelement {operands}"))
            less_one = self.binary("sub", pending, integer(1, pending.kind))
            self.put(pending_slot, self.binary("and", pending, less_one))  # clears the lowest bit
            self.go_to(again)
        return self.get(results)

    def _fence(self, value: Value) -> Value:
        """Hides a scalar from LLVM, which might otherwise replace `pow` and its like."""
        if value.varies or value.kind not in _SUFFIXES:
            return value
        return self.call(value.kind, f"@llvm.arithmetic.fence.{_SUFFIXES[value.kind]}", value)

    # Masks.

    def narrow(self, mask: Value, condition: Value) -> Value:
        """Returns the lanes of `mask` that meet the condition. In others it may be poison."""
        return self.binary("and", mask, self.unary("freeze", condition))

    def any_of(self, mask: Value) -> Value:
        """Returns a scalar that says whether the mask has any lane."""
        if not mask.varies:
            return mask
        return self.binary("icmp ne", self._bits(mask), integer(0, f"i{self.lanes}"))

    def in_first_lane(self, mask: Value, value: Value) -> Value:
        self.hazards += 1
        return self._in_lane(self._lowest(self._bits(mask)), value)

    def _bits(self, mask: Value) -> Value:
        return self.emit(
            f"i{self.lanes}", False, f"bitcast {self.typed(self.broadcast(mask))} to i{self.lanes}"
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
        name = self.name()
        self.prologue.append(f"%{name} = alloca {self.type_of(kind, varies)}")
        return Value(kind, f"%{name}", varies)

    def get(self, slot: Value) -> Value:
        text = f"load {self.type_of(slot.kind, slot.varies)}, ptr {slot.text}, align 8"
        return self.emit(slot.kind, False, text)._replace(varies=slot.varies)

    def put(self, slot: Value, value: Value, mask: Value = TRUE) -> None:
        """Stores the value. A vector keeps its old elements outside the mask."""
        if slot.varies:
            value = self.broadcast(
                value if mask == TRUE else self.select(mask, value, self.get(slot))
            )
        self.do(f"store {self.typed(value)}, ptr {slot.text}, align 8")

    # Branches.

    def label(self, name: str = "") -> str:
        name = name or self.name()
        self.lines += [f"br label %{name}", f"{name}:"]
        return name

    def go_to(self, label: str, unless: Value = FALSE) -> None:
        next_label = self.name()
        self.lines.append(f"br {self.typed(unless)}, label %{next_label}, label %{label}")
        self.lines.append(f"{next_label}:")

    @contextmanager
    def new_region(self) -> Iterator[None]:
        """Encloses lines that may be skipped when those around them run."""
        around = self.region
        self.region = self.name()
        try:
            yield
        finally:
            self.region = around

    @contextmanager
    def only_if(self, condition: Value) -> Iterator[None]:
        """Encloses lines that run only if a scalar condition holds."""
        end = self.name()
        self.go_to(end, unless=condition)
        try:
            with self.new_region():
                yield
        finally:
            self.label(end)

    def give_up(self, mask: Value) -> None:
        """Makes the function return false, for unsupported code, if the mask has any lane."""
        self.go_to("unsupported", unless=self.negate(self.any_of(mask)))
