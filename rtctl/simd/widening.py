"""Turns the tick of one run into a tick of many, with all its steps in one function.

It follows the code as far as the image decides it: through the tables of steps, and past what the
runs have switched off. Each pass makes the optimistic assumption about all that is not among the
`Findings` of the earlier ones. The first pass that finds nothing new is therefore right.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from itertools import product
from typing import NamedTuple

from rtctl.jit.compiler import Compiled
from rtctl.simd.errors import Unsupported
from rtctl.simd.fields import Fields, Findings
from rtctl.simd.flow import Flow
from rtctl.simd.image import ORIGIN, Image, Premises
from rtctl.simd.instructions import Instructions
from rtctl.simd.listing import Function, Instruction, Listing, operand, split
from rtctl.simd.paths import Lanes, Paths, Start, diverge
from rtctl.simd.storage import Storage
from rtctl.simd.values import FALSE, OUTSIDE, TRUE, Value, integer, scalar_kind
from rtctl.simd.writer import Writer

# These limits count instructions on vectors, except for the rounds. They are empirical.
_MAX_UNROLLED_WORK = 600  # beyond this, a step's loop stays a loop
_MAX_UNROLLED_ROUNDS = 64
_MIN_COPIED_WORK = 30  # a longer branch gets a copy without masks
_MAX_TOTAL_WORK = 6000  # beyond this, nothing is copied: LLVM's time grows faster than the code

_LITERALS = {"null": "0", "false": "0", "true": "1", "undef": "0", "poison": "0"}


class _LoopId(NamedTuple):
    """Identifies a loop in `Findings.notes`. Alone, it says that lanes leave it at unlike times."""

    function_number: int
    function_name: str
    header: str


def widen(
    image: Image, listing_of: Callable[[Compiled], Listing], name: str, lanes: int
) -> tuple[str, Premises]:
    """Returns the text of an LLVM module that defines the function `name`, and its premises.

    That function takes the arena's memory. It returns false if a lane reaches unsupported code.
    """
    findings = Findings(image)
    flow_of = cache(_flow)
    while True:
        findings_before = len(findings)
        last = _Pass(image, listing_of, flow_of, findings, lanes)
        last.follow()
        if len(findings) == findings_before:
            break
    writer = last.writer
    fixed = sorted(writer.premises)
    head = [*writer.module.values(), f"define i1 @{name}(ptr noalias %memory) {{", "entry:"]
    text = "\n".join([*head, writer.text(), "ret i1 true", "unsupported:", "ret i1 false", "}"])
    return text, Premises(sorted(last.fields.uniform_words), fixed, image.first[fixed].tolist())


def _flow(listing: Listing, name: str) -> tuple[Function, Flow]:
    function = listing.function(name)
    return function, Flow({block: body[-1].targets for block, body in function.blocks.items()})


class _Pass:
    """One pass over the tick, which writes the whole function and adds to the findings."""

    def __init__(
        self,
        image: Image,
        listing_of: Callable[[Compiled], Listing],
        flow_of: Callable[[Listing, str], tuple[Function, Flow]],
        findings: Findings,
        lanes: int,
    ) -> None:
        self.image = image
        self.listing_of = listing_of
        self.flow_of = flow_of
        self.findings = findings
        self.writer = Writer(lanes)
        self.fields = Fields(self.writer, image, findings)
        self.storage = Storage(self.writer, self.fields, findings)
        self.paths = Paths(self.writer)
        self._call_stack: list[tuple[int, str]] = []

    def follow(self) -> None:
        arguments = [
            integer(address)._replace(within=self.image.within(address))
            for address in self.image.arguments
        ]
        # Code that is nested too deeply for Python's stack is unsupported too.
        with suppress(Unsupported, RecursionError):
            self.call(0, "", Lanes(TRUE, {}), arguments)
            self.fields.write_back()
            return
        self.writer.give_up(TRUE)

    def call(self, number: int, name: str, lanes: Lanes, arguments: Sequence[Value]) -> Value:
        """Inlines the image's function of that number, or its helper of that `name`."""
        listing = self.listing_of(self.image.functions[number])
        name = name or listing.entry
        if (number, name) in self._call_stack:
            raise Unsupported("a function that calls itself")
        self._call_stack.append((number, name))
        try:
            return _Call(self, listing, number, name).result(lanes, arguments)
        finally:
            self._call_stack.pop()


class _Call:
    """One inlined call. An edge's target is `(call, block)`, or the call itself for a return."""

    def __init__(self, this_pass: _Pass, listing: Listing, number: int, name: str) -> None:
        self._pass = this_pass
        self._listing = listing
        self._number = number
        self._name = name
        self._writer = this_pass.writer
        self._paths = this_pass.paths
        self._function, self._flow = this_pass.flow_of(listing, name)
        self._values: dict[str, Value] = {}  # by their names in the listing

    def result(self, lanes: Lanes, arguments: Sequence[Value]) -> Value:
        """Writes the function's body, and returns its result."""
        if len(arguments) != len(self._function.parameters):
            raise Unsupported("a call with other arguments than the function has")
        for parameter, argument in zip(self._function.parameters, arguments, strict=True):
            self._values[parameter.text] = argument
        start = self._paths.start(lanes)
        self._write_subtree(self._flow.entry, lanes, [])
        if not self._paths.edges_to(self):
            raise Unsupported("a function that does not return")
        with self._paths.arrival(self, start) as (_, (value,)):
            return value

    # The methods of `instructions.Scope`.

    def value(self, kind: str, text: str) -> Value:
        if text in self._values:
            return self._values[text]
        constant = self._listing.constants.get(text)
        if constant:
            name = f"{text}.{self._number}"
            self._writer.module[name] = f"{name} = internal constant {constant}"
            return self._writer.cast("ptrtoint", Value("ptr", name), "i64")._replace(within=OUTSIDE)
        text = _LITERALS.get(text, text)
        if not re.fullmatch(r"[-+\w.]+", text):
            raise Unsupported(text)
        kind = scalar_kind(kind)
        if kind.startswith("i"):
            return integer(int(text), kind)
        return Value(kind, "0.0" if text == "0" else text)

    def local(self, name: str, size: int) -> Value:
        return self._pass.fields.local((self._number, self._name, name), size)

    def constant(self, value: Value) -> Value:
        return value if value.word is None else self._pass.fields.initial_value(value.word)

    def call(self, function: str, lanes: Lanes, arguments: list[Value]) -> Value | None:
        if not function.startswith("%"):
            if function not in self._listing:
                return None
            return self._pass.call(self._number, function, lanes, arguments)
        number = ORIGIN - 1 - (self._writer.rely_on(self.value("ptr", function)) or 0)
        if not 0 <= number < len(self._pass.image.functions):
            raise Unsupported("a call of a C function")
        return self._pass.call(number, "", lanes, arguments)

    # Blocks.

    def _write_subtree(self, block: str, lanes: Lanes, phis: list[Value]) -> None:
        """Writes the block, and all blocks that can be reached only through it."""
        paths = self._paths
        flow = self._flow
        start = paths.start(lanes)
        try:
            self._write_block(block, lanes, phis)
        except Unsupported as reason:
            self._writer.do(f"; {reason}")
            self._writer.hazards += 1
            self._writer.give_up(TRUE)
        for child in flow.children[block]:
            if child in flow.loops:
                self._write_loop(child, start)
            elif paths.edges_to((self, child)):
                with paths.arrival((self, child), start) as (arrived, values):
                    if lanes.mask == TRUE and arrived.mask != TRUE:
                        self._write_masked_and_unmasked(child, arrived, values)
                    else:
                        self._write_subtree(child, arrived, values)

    def _write_masked_and_unmasked(self, block: str, lanes: Lanes, phis: list[Value]) -> None:
        """Writes a masked block. If it is long, a copy without masks serves when all lanes come."""
        writer = self._writer
        before = writer.place()
        work = writer.work
        with writer.new_region():
            self._write_subtree(block, lanes, phis)
        if work + _MIN_COPIED_WORK < writer.work < _MAX_TOTAL_WORK:
            unmasked = writer.name()
            done = writer.name()
            with writer.at(before):
                writer.go_to(unmasked, unless=writer.any_of(writer.negate(lanes.mask)))
            writer.go_to(done)
            writer.label(unmasked)
            with writer.new_region():
                self._write_subtree(block, lanes._replace(mask=TRUE), phis)
            writer.label(done)

    def _write_block(self, block: str, lanes: Lanes, phis: list[Value]) -> None:
        """Writes the block's instructions, and leaves an edge for each way out of it."""
        *instructions, terminator = self._function.blocks[block]
        for instruction, value in zip(instructions, phis, strict=False):  # the phis come first
            self._values[instruction.result] = value
        widener = Instructions(self._writer, self._pass.storage, self, lanes)
        for instruction in instructions[len(phis) :]:
            result = widener.widen(instruction)
            if result and instruction.result:
                self._values[instruction.result] = result
        if terminator.opcode == "ret":
            returned = FALSE
            if terminator.rest != "void":
                returned = self.value(*operand(terminator.rest))
            self._paths.go(self, lanes, [returned])
        elif terminator.opcode in ("br", "switch"):
            ways = [
                (condition, (self, target), self._phis(block, target))
                for condition, target in self._ways(terminator, lanes)
            ]
            self._paths.branch(lanes, ways)
        else:
            raise Unsupported(terminator.opcode)

    def _phis(self, source: str, target: str) -> list[Value]:
        """Returns the values that the target's phis take on the edge from `source`."""
        return [
            self.value(instruction.rest.split()[0], instruction.incoming[source])
            for instruction in self._function.blocks[target]
            if instruction.opcode == "phi"
        ]

    def _ways(self, terminator: Instruction, lanes: Lanes) -> list[tuple[Value, str]]:
        """Returns the condition and the target of each way that a lane may take."""
        writer = self._writer
        first, *others = terminator.targets
        if not others:
            return [(TRUE, first)]
        selector = self.value(*operand(split(terminator.rest)[0]))
        number = writer.rely_on(selector)
        if number is not None:
            selector = integer(number, selector.kind)
        elif lanes.mask != TRUE or selector.varies:
            selector = writer.unary("freeze", selector)
        if terminator.opcode == "br":
            ways = [(selector, first), (writer.negate(selector), others[0])]
        else:
            ways = []
            is_default = TRUE
            cases = terminator.rest.partition("[")[2]
            for case, target in re.findall(r"i\d+ (-?\d+), label (\S+)", cases):
                matches = writer.binary("icmp eq", selector, integer(int(case), selector.kind))
                ways.append((matches, target))
                is_default = writer.binary("and", is_default, writer.negate(matches))
            ways.append((is_default, first))
        return [(condition, target) for condition, target in ways if writer.rely_on(condition) != 0]

    def _write_loop(self, header: str, start: Start) -> None:
        """Writes a loop. It is unrolled while its count is known, up to the limits above."""
        paths = self._paths
        notes = self._pass.findings.notes
        target = (self, header)
        count_unknown = (_LoopId(self._number, self._name, header), "count unknown")
        unrolls_fully = self._must_unroll(header)
        max_work = self._writer.work + _MAX_UNROLLED_WORK
        rounds = 0
        while paths.edges_to(target):
            with paths.arrival(target, start) as (lanes, phis):
                is_long = self._writer.work > max_work or rounds >= _MAX_UNROLLED_ROUNDS
                has_counter = count_unknown not in notes and any(
                    phi.known is not None for phi in phis
                )
                if not has_counter or (is_long and not unrolls_fully):
                    self._write_rolled_loop(header, lanes, phis)
                    return
                this_round = paths.start(lanes)
                rounds += 1
                self._write_subtree(header, lanes, phis)
            if 0 < len(paths.edges_to(target)) < len(paths.edges_since(this_round)):
                notes.add(count_unknown)  # a round may both repeat and leave

    def _must_unroll(self, header: str) -> bool:
        """Returns whether the loop is the tick's, or calls a step, whose address must be known."""
        if self._number == 0:
            return True
        for block in self._flow.loops[header]:
            if any(instruction.is_indirect for instruction in self._function.blocks[block]):
                return True
        return False

    def _write_rolled_loop(self, header: str, lanes: Lanes, phis: list[Value]) -> None:
        """Writes a real loop. The lanes that are still in it have all been round equally often."""
        writer = self._writer
        paths = self._paths
        notes = self._pass.findings.notes
        target = (self, header)
        loop = _LoopId(self._number, self._name, header)
        exit_branch = next(paths.numbers)

        slots = []
        for index, phi in enumerate(phis):
            slots.append(writer.slot(phi.kind, phi.varies or (loop, index, "varies") in notes))
        lanes_in_loop = writer.slot("i1", True)
        for slot, phi in zip(slots, phis, strict=True):
            writer.put(slot, phi)
        writer.put(lanes_in_loop, lanes.mask)
        writer.hazards += 1
        again = writer.label()
        with writer.new_region():
            if loop in notes:
                # This edge stands for the lanes that have left already.
                paths.go(exit_branch, Lanes(FALSE, {exit_branch: -1}))
                lanes = Lanes(writer.get(lanes_in_loop), lanes.sides | {exit_branch: 0})
            start = paths.start(lanes)
            current = []
            for index, phi in enumerate(phis):
                value = writer.get(slots[index])
                if (loop, index, "changes record") not in notes:
                    value = value._replace(within=phi.within)
                current.append(value)
            self._write_subtree(header, lanes, current)

            returning = paths.edges_to(target)
            leaving = [edge for edge in paths.edges_since(start) if edge.target != target]
            if any(diverge(*pair) for pair in product(leaving, returning)):
                notes.add(loop)
            if returning:
                with paths.arrival(target, start) as (staying, values):
                    for index, (slot, value) in enumerate(zip(slots, values, strict=True)):
                        if value.varies and not slot.varies:
                            notes.add((loop, index, "varies"))
                        if current[index].within and value.within != current[index].within:
                            notes.add((loop, index, "changes record"))
                        writer.put(slot, value)
                    writer.put(lanes_in_loop, staying.mask)
                    writer.hazards += 1
                    writer.go_to(again)
        if paths.take(exit_branch):
            for edge in leaving:
                edge.leaves_loop = True
                sides = edge.lanes.sides | {exit_branch: next(paths.numbers)}
                edge.lanes = edge.lanes._replace(sides=sides)
