"""Where the lanes part and meet again. Each block runs for the lanes that get there, or is skipped."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import combinations, count
from typing import NamedTuple

from rtctl.simd.values import FALSE, TRUE, Value, one_of
from rtctl.simd.writer import Place, Writer

_CHEAP = 2  # instructions. Running so few for no lane is quicker than asking whether there is one


class Lanes(NamedTuple):
    mask: Value
    sides: dict[
        int, int
    ]  # the way that they took at each parting whose lanes have not all met again


class Start(NamedTuple):
    """Of a block. Only through it can its children be reached."""

    lanes: Lanes
    number: int
    place: Place


@dataclass
class Edge:
    """Lanes on their way to a block, with the values of its phis."""

    target: Hashable
    lanes: Lanes
    values: Sequence[Value]
    number: int
    place: Place
    region: str
    repeated: bool = False  # it leaves a loop, which each lane does after its own count


def diverge(one: Edge, other: Edge) -> bool:
    """Whether some lanes may take the one while others take the other."""
    return any(
        other.lanes.sides.get(parting, side) != side for parting, side in one.lanes.sides.items()
    )


class Paths:
    def __init__(self, writer: Writer) -> None:
        self._writer, self.numbers = writer, count()
        self.waiting: list[Edge] = []

    def start(self, lanes: Lanes) -> Start:
        return Start(lanes, next(self.numbers), self._writer.place())

    def since(self, start: Start) -> list[Edge]:
        return [edge for edge in self.waiting if edge.number > start.number]

    def towards(self, target: Hashable) -> list[Edge]:
        return [edge for edge in self.waiting if edge.target == target]

    def take(self, target: Hashable) -> list[Edge]:
        taken, self.waiting = (
            self.towards(target),
            [edge for edge in self.waiting if edge.target != target],
        )
        return taken

    def go(self, target: Hashable, lanes: Lanes, values: Sequence[Value] = ()) -> None:
        self.waiting.append(
            Edge(
                target, lanes, values, next(self.numbers), self._writer.place(), self._writer.region
            )
        )

    def part(self, lanes: Lanes, ways: Sequence[tuple[Value, Hashable, Sequence[Value]]]) -> None:
        """In each lane, just one of the ways' conditions holds."""
        writer, parting = self._writer, next(self.numbers)
        for side, (condition, target, values) in enumerate(ways):
            if len(ways) == 1:
                self.go(target, lanes, values)
            elif condition.varies:
                mask = writer.binary("and", lanes.mask, condition)
                self.go(target, Lanes(mask, lanes.sides | {parting: -side}), values)
            else:
                with writer.only_if(condition):
                    self.go(target, lanes, values)

    @contextmanager
    def arrival(self, target: Hashable, start: Start) -> Iterator[tuple[Lanes, list[Value]]]:
        """The lanes that have got to a child of the block at `start`, and their phis."""
        writer, edges = self._writer, self.take(target)
        apart = any(edge.repeated for edge in edges) or any(
            diverge(*pair) for pair in combinations(edges, 2)
        )
        near = len(edges) == 1 and edges[0].region == writer.region
        choices = list(zip(*(edge.values for edge in edges), strict=True))
        values = [each[0] if near else self._chosen(edges, each, start, apart) for each in choices]
        if not self.since(start):
            yield start.lanes, values
            return
        sides, masks = self._sides(edges), [edge.lanes.mask for edge in edges]
        if not sides or all(each == start.lanes.mask for each in masks):
            mask = start.lanes.mask if sides else TRUE
        else:
            mask = masks[0] if near else self._any(edges, masks, start)
        with ExitStack() as stack:
            if not near:
                stack.enter_context(writer.only_if(self._any(edges, [TRUE] * len(edges), start)))
            if mask not in (TRUE, start.lanes.mask):
                stack.enter_context(self._unless_empty(mask))
            yield Lanes(mask, sides), values

    def _sides(self, edges: list[Edge]) -> dict[int, int]:
        sides, elsewhere = {}, {parting for edge in self.waiting for parting in edge.lanes.sides}
        for parting in sorted(
            {parting for edge in edges for parting in edge.lanes.sides} & elsewhere
        ):
            taken = {edge.lanes.sides[parting] for edge in edges if parting in edge.lanes.sides}
            sides[parting] = taken.pop() if len(taken) == 1 else next(self.numbers)
        return sides

    def _any(self, edges: list[Edge], conditions: list[Value], start: Start) -> Value:
        writer = self._writer
        slot = writer.slot("i1", any(each.varies for each in conditions))
        with writer.at(start.place):
            writer.put(slot, FALSE)
        for edge, condition in zip(edges, conditions, strict=True):
            with writer.at(edge.place):
                writer.put(slot, writer.binary("or", writer.get(slot), condition))
        return writer.get(slot)

    def _chosen(
        self, edges: list[Edge], choices: Sequence[Value], start: Start, apart: bool
    ) -> Value:
        writer, first = self._writer, choices[0]
        if all(each.text == first.text for each in choices):
            if not first.text.startswith("%"):
                return one_of(Value(first.kind, first.text), choices)
            apart = any(edge.repeated for edge in edges)
        slot = writer.slot(first.kind, apart or any(each.varies for each in choices))
        with writer.at(start.place):
            writer.put(slot, Value(first.kind, "poison"))
        for edge, choice in zip(edges, choices, strict=True):
            with writer.at(edge.place):
                writer.put(slot, choice, edge.lanes.mask if apart else TRUE)
        return writer.simplest(one_of(writer.get(slot), choices))

    @contextmanager
    def _unless_empty(self, mask: Value) -> Iterator[None]:
        writer = self._writer
        before, work, hazards = writer.place(), writer.work, writer.hazards
        with writer.apart():
            yield
        if writer.hazards > hazards or writer.work > work + _CHEAP:
            with writer.at(before):
                writer.go_to(end := writer.name(), unless=writer.any_of(mask))
            writer.label(end)
