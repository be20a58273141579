"""Turns the tick of one run into a tick of many, with all its steps in one function.

It follows the code as far as the image decides it: through the tables of steps, and past what the runs have switched
off. Each pass hopes for the best of all that is not among its `Findings`. The one that finds nothing new is right.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

from rtctl.jit.compiler import Compiled
from rtctl.simd.fields import Fields, Findings
from rtctl.simd.flow import Flow
from rtctl.simd.image import ORIGIN, Image, Premises
from rtctl.simd.instructions import Instructions
from rtctl.simd.listing import Function, Instruction, Listing, Unsupported, operand, split
from rtctl.simd.paths import Lanes, Paths, Start, diverge
from rtctl.simd.storage import Storage
from rtctl.simd.values import FALSE, OUTSIDE, TRUE, Value, integer, plain
from rtctl.simd.writer import Writer

_UNROLLED = 600  # instructions on vectors, after which a step's loop stays one
_ROUNDS = 64  # likewise
_COPIED = 30  # instructions on vectors, after which a way gets a copy without masks
_MOST_COPIED = 6000  # in all. LLVM's time grows faster than the code does
_WORDS = {"null": "0", "false": "0", "true": "1", "undef": "0", "poison": "0"}


def widened(
    image: Image, listing_of: Callable[[Compiled], Listing], name: str, lanes: int
) -> tuple[str, Premises]:
    """A module that defines `name`. That takes the memory, and gives false if a lane has met `Unsupported` code."""
    findings, found, flow_of = Findings(image), -1, cache(_flow)
    while found < len(findings):
        found, last = len(findings), _Pass(image, listing_of, flow_of, findings, lanes)
        last.follow()
    writer, fixed = last.writer, sorted(last.writer.premises)
    head = [*writer.module.values(), f"define i1 @{name}(ptr noalias %memory) {{", "entry:"]
    text = "\n".join([*head, writer.text(), "ret i1 true", "unsupported:", "ret i1 false", "}"])
    return text, Premises(sorted(last.fields.alike), fixed, image.first[fixed].tolist())


def _flow(listing: Listing, name: str) -> tuple[Function, Flow]:
    function = listing.function(name)
    return function, Flow({block: own[-1].targets for block, own in function.blocks.items()})


class _Pass:
    def __init__(
        self,
        image: Image,
        listing_of: Callable[[Compiled], Listing],
        flow_of: Callable[[Listing, str], tuple[Function, Flow]],
        findings: Findings,
        lanes: int,
    ) -> None:
        self.image, self.listing_of, self.flow_of, self.findings = (
            image,
            listing_of,
            flow_of,
            findings,
        )
        self.writer = Writer(lanes)
        self.fields = Fields(self.writer, image, findings)
        self.storage, self.paths = Storage(self.writer, self.fields, findings), Paths(self.writer)
        self.running: list[tuple[int, str]] = []

    def follow(self) -> None:
        arguments = [
            integer(each)._replace(within=self.image.within(each)) for each in self.image.arguments
        ]
        with suppress(Unsupported):
            self.call(0, "", Lanes(TRUE, {}), arguments)
            self.fields.write_back()
            return
        self.writer.give_up(TRUE)

    def call(self, number: int, name: str, lanes: Lanes, arguments: Sequence[Value]) -> Value:
        """The function of that number, or one of its helpers."""
        listing = self.listing_of(self.image.functions[number])
        if (key := (number, name or listing.entry)) in self.running:
            raise Unsupported("a function that calls itself")
        self.running.append(key)
        try:
            return _Call(self, listing, *key).result(lanes, arguments)
        finally:
            self.running.pop()


class _Call:
    def __init__(self, whole: _Pass, listing: Listing, number: int, name: str) -> None:
        self._whole, self._listing, self._number, self._name = whole, listing, number, name
        self._writer, self._paths = whole.writer, whole.paths
        self._function, self._flow = whole.flow_of(listing, name)
        self._values: dict[str, Value] = {}

    def result(self, lanes: Lanes, arguments: Sequence[Value]) -> Value:
        if len(arguments) != len(self._function.parameters):
            raise Unsupported("a call with other arguments than the function has")
        self._values.update(
            zip((each.text for each in self._function.parameters), arguments, strict=True)
        )
        start = self._paths.start(lanes)
        self._run(self._flow.entry, lanes, [])
        if not self._paths.towards(self):
            raise Unsupported("a function that does not return")
        with self._paths.arrival(self, start) as (_, (value,)):
            return value

    # What `Instructions` asks.

    def value(self, kind: str, text: str) -> Value:
        if text in self._values:
            return self._values[text]
        if constant := self._listing.constants.get(text):
            name = f"{text}.{self._number}"
            self._writer.module[name] = f"{name} = internal constant {constant}"
            return self._writer.cast("ptrtoint", Value("ptr", name), "i64")._replace(within=OUTSIDE)
        if not re.fullmatch(r"[-+\w.]+", text := _WORDS.get(text, text)):
            raise Unsupported(text)
        if (kind := plain(kind)).startswith("i"):
            return integer(int(text), kind)
        return Value(kind, "0.0" if text == "0" else text)

    def local(self, name: str, size: int) -> Value:
        return self._whole.fields.local((self._number, self._name, name), size)

    def constant(self, value: Value) -> Value:
        return value if value.word is None else self._whole.fields.as_it_began(value.word)

    def call(self, function: str, lanes: Lanes, arguments: list[Value]) -> Value | None:
        if not function.startswith("%"):
            return (
                self._whole.call(self._number, function, lanes, arguments)
                if function in self._listing
                else None
            )
        number = ORIGIN - 1 - (self._writer.settled(self.value("ptr", function)) or 0)
        if not 0 <= number < len(self._whole.image.functions):
            raise Unsupported("a call of a C function")
        return self._whole.call(number, "", lanes, arguments)

    # Blocks.

    def _run(self, block: str, lanes: Lanes, phis: list[Value]) -> None:
        """The block, and all that only it leads to."""
        paths, flow = self._paths, self._flow
        start = paths.start(lanes)
        try:
            self._body(block, lanes, phis)
        except Unsupported as reason:
            self._writer.do(f"; {reason}")
            self._writer.hazards += 1
            self._writer.give_up(TRUE)
        for child in flow.children[block]:
            if child in flow.loops:
                self._loop(child, start)
            elif paths.towards((self, child)):
                with paths.arrival((self, child), start) as (own, values):
                    if lanes.mask == TRUE and own.mask != TRUE:
                        self._run_also_unmasked(child, own, values)
                    else:
                        self._run(child, own, values)

    def _run_also_unmasked(self, block: str, lanes: Lanes, phis: list[Value]) -> None:
        """Most often all the lanes go the same way. A long way gets a second copy for that."""
        writer = self._writer
        before, work = writer.place(), writer.work
        with writer.apart():
            self._run(block, lanes, phis)
        if work + _COPIED < writer.work < _MOST_COPIED:
            unmasked, done = writer.name(), writer.name()
            with writer.at(before):
                writer.go_to(unmasked, unless=writer.any_of(writer.negated(lanes.mask)))
            writer.go_to(done)
            writer.label(unmasked)
            with writer.apart():
                self._run(block, lanes._replace(mask=TRUE), phis)
            writer.label(done)

    def _body(self, block: str, lanes: Lanes, phis: list[Value]) -> None:
        *instructions, last = self._function.blocks[block]
        self._values.update(zip((each.result for each in instructions), phis, strict=False))
        widener = Instructions(self._writer, self._whole.storage, self, lanes)
        for each in instructions[len(phis) :]:
            if (value := widener.widen(each)) and each.result:
                self._values[each.result] = value
        if last.opcode == "ret":
            self._paths.go(
                self, lanes, [FALSE if last.rest == "void" else self.value(*operand(last.rest))]
            )
        elif last.opcode in ("br", "switch"):
            ways = [
                (each, (self, target), self._phis(block, target))
                for each, target in self._ways(last, lanes)
            ]
            self._paths.part(lanes, ways)
        else:
            raise Unsupported(last.opcode)

    def _phis(self, source: str, target: str) -> list[Value]:
        phis = (each for each in self._function.blocks[target] if each.opcode == "phi")
        return [self.value(phi.rest.split()[0], phi.incoming[source]) for phi in phis]

    def _ways(self, last: Instruction, lanes: Lanes) -> list[tuple[Value, str]]:
        """Those that a lane may take, with the condition of each."""
        writer, (first, *others) = self._writer, last.targets
        if not others:
            return [(TRUE, first)]
        chosen = self.value(*operand(split(last.rest)[0]))
        if (number := writer.settled(chosen)) is not None:
            chosen = integer(number, chosen.kind)
        elif lanes.mask != TRUE or chosen.varies:
            chosen = writer.unary("freeze", chosen)
        if last.opcode == "br":
            ways = [(chosen, first), (writer.negated(chosen), others[0])]
        else:
            ways, left = [], TRUE
            for case, target in re.findall(
                r"i\d+ (-?\d+), label (\S+)", last.rest.partition("[")[2]
            ):
                ways.append(
                    (writer.binary("icmp eq", chosen, integer(int(case), chosen.kind)), target)
                )
                left = writer.binary("and", left, writer.negated(ways[-1][0]))
            ways.append((left, first))
        return [(condition, target) for condition, target in ways if writer.settled(condition) != 0]

    def _loop(self, head: str, start: Start) -> None:
        """It is unrolled if its count is known, but only so far. The tick's own loops, and any with a step, wholly."""
        paths, blocks, notes = self._paths, self._function.blocks, self._whole.findings.notes
        needed = self._number == 0 or any(
            each.is_indirect for own in self._flow.loops[head] for each in blocks[own]
        )
        uncounted, work, rounds = (
            (self._number, self._name, head, "uncounted"),
            self._writer.work,
            0,
        )
        while paths.towards((self, head)):
            with paths.arrival((self, head), start) as (lanes, phis):
                is_long = not needed and (self._writer.work > work + _UNROLLED or rounds >= _ROUNDS)
                if is_long or uncounted in notes or all(each.known is None for each in phis):
                    self._repeat(head, lanes, phis)
                    return
                this_round, rounds = paths.start(lanes), rounds + 1
                self._run(head, lanes, phis)
            if 0 < len(paths.towards((self, head))) < len(paths.since(this_round)):
                notes.add(uncounted)

    def _repeat(self, head: str, lanes: Lanes, phis: list[Value]) -> None:
        """The lanes that are still in a loop have all been round it equally often."""
        writer, paths, notes = self._writer, self._paths, self._whole.findings.notes
        loop, parting = (self._number, self._name, head), next(paths.numbers)
        ragged = loop in notes  # the lanes leave it at different times
        slots = [
            writer.slot(each.kind, each.varies or (loop, n, "varies") in notes)
            for n, each in enumerate(phis)
        ]
        for slot, value in zip(
            [*slots, left := writer.slot("i1", True)], [*phis, lanes.mask], strict=True
        ):
            writer.put(slot, value)
        writer.hazards += 1
        again = writer.label()
        with writer.apart():
            if ragged:
                paths.go(parting, Lanes(FALSE, {parting: -1}))  # stands for those that have left
                lanes = Lanes(writer.get(left), lanes.sides | {parting: 0})
            within = [
                frozenset() if (loop, n, "strays") in notes else each.within
                for n, each in enumerate(phis)
            ]
            start = paths.start(lanes)
            self._run(
                head,
                lanes,
                [
                    writer.get(slot)._replace(within=own)
                    for slot, own in zip(slots, within, strict=True)
                ],
            )
            returning = paths.towards((self, head))
            leaving = [edge for edge in paths.since(start) if edge.target != (self, head)]
            if any(diverge(one, other) for one in leaving for other in returning):
                notes.add(loop)
            if returning:
                with paths.arrival((self, head), start) as (staying, values):
                    for n, (slot, value) in enumerate(zip(slots, values, strict=True)):
                        notes.update([(loop, n, "varies")] * (value.varies and not slot.varies))
                        notes.update(
                            [(loop, n, "strays")] * (bool(within[n]) and value.within != within[n])
                        )
                        writer.put(slot, value)
                    writer.put(left, staying.mask)
                    writer.hazards += 1
                    writer.go_to(again)
        if paths.take(parting):
            for edge in leaving:
                edge.repeated = True
                edge.lanes = edge.lanes._replace(
                    sides=edge.lanes.sides | {parting: next(paths.numbers)}
                )
