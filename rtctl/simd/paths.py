"""Tracks where the lanes diverge and reconverge, and computes each block's mask and phis.

A branch is not written as a jump. It leaves an `Edge` for each side, which waits until its target
block is written. That block then runs for the lanes of all its edges, or is skipped if there are
none.
"""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import combinations, count
from typing import NamedTuple

from rtctl.simd.values import FALSE, TRUE, Value, one_of
from rtctl.simd.writer import Place, Writer

# Running this many instructions for no lane is faster than testing whether there is one.
_CHEAP_INSTRUCTIONS = 2


class Lanes(NamedTuple):
    """The lanes that are running a block."""

    mask: Value
    sides: dict[int, int]  # the side that they took at each branch that has not reconverged


class Start(NamedTuple):
    """The start of a block. Every path to the block's children passes through it."""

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
    leaves_loop: bool = False  # it leaves a loop, which each lane does after its own count


def diverge(one: Edge, other: Edge) -> bool:
    """Returns whether some lanes may take the one edge while others take the other."""
    return any(
        other.lanes.sides.get(branch, side) != side for branch, side in one.lanes.sides.items()
    )


def _branches_of(edges: Sequence[Edge]) -> set[int]:
    return set[int]().union(*(edge.lanes.sides for edge in edges))


class Paths:
    """The edges that are waiting for their blocks. Edges, starts and branches share one count."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self.numbers = count()
        self.waiting: list[Edge] = []

    def start(self, lanes: Lanes) -> Start:
        return Start(lanes, next(self.numbers), self._writer.place())

    def edges_since(self, start: Start) -> list[Edge]:
        return [edge for edge in self.waiting if edge.number > start.number]

    def edges_to(self, target: Hashable) -> list[Edge]:
        return [edge for edge in self.waiting if edge.target == target]

    def take(self, target: Hashable) -> list[Edge]:
        """Removes the edges to `target` from those that wait, and returns them."""
        taken = self.edges_to(target)
        self.waiting = [edge for edge in self.waiting if edge.target != target]
        return taken

    def go(self, target: Hashable, lanes: Lanes, values: Sequence[Value] = ()) -> None:
        """Adds an edge from the present place to `target`, with the values of its phis."""
        writer = self._writer
        edge = Edge(target, lanes, values, next(self.numbers), writer.place(), writer.region)
        self.waiting.append(edge)

    def branch(self, lanes: Lanes, ways: Sequence[tuple[Value, Hashable, Sequence[Value]]]) -> None:
        """Adds an edge for each (condition, target, phis). Each lane meets just one condition."""
        writer = self._writer
        branch = next(self.numbers)
        for side, (condition, target, values) in enumerate(ways):
            if len(ways) == 1:
                self.go(target, lanes, values)
            elif condition.varies:
                mask = writer.binary("and", lanes.mask, condition)
                self.go(target, Lanes(mask, lanes.sides | {branch: -side}), values)
            else:
                with writer.only_if(condition):
                    self.go(target, lanes, values)

    @contextmanager
    def arrival(self, target: Hashable, start: Start) -> Iterator[tuple[Lanes, list[Value]]]:
        """Enters a child of the block at `start`. Yields the lanes that reach it, and its phis."""
        writer = self._writer
        edges = self.take(target)
        leaves_loop = any(edge.leaves_loop for edge in edges)
        divergent = leaves_loop or any(diverge(*pair) for pair in combinations(edges, 2))
        falls_through = len(edges) == 1 and edges[0].region == writer.region
        values = []
        for choices in zip(*(edge.values for edge in edges), strict=True):
            if falls_through:
                values.append(choices[0])
            else:
                values.append(self._merge_phi(edges, choices, start, divergent))
        if not self.edges_since(start):  # no edge leads elsewhere, so all lanes are here
            yield start.lanes, values
            return
        sides = self._sides(edges)
        masks = [edge.lanes.mask for edge in edges]
        if not sides:
            mask = TRUE
        elif all(edge_mask == start.lanes.mask for edge_mask in masks):
            mask = start.lanes.mask
        elif falls_through:
            mask = masks[0]
        else:
            mask = self._any(edges, masks, start)
        with ExitStack() as stack:
            if not falls_through:
                stack.enter_context(writer.only_if(self._any(edges, [TRUE] * len(edges), start)))
            if mask not in (TRUE, start.lanes.mask):
                stack.enter_context(self._unless_empty(mask))
            yield Lanes(mask, sides), values

    def _sides(self, edges: list[Edge]) -> dict[int, int]:
        """Returns `Lanes.sides` of the merged edges, for the branches that have lanes elsewhere."""
        sides = {}
        for branch in sorted(_branches_of(edges) & _branches_of(self.waiting)):
            taken = {edge.lanes.sides[branch] for edge in edges if branch in edge.lanes.sides}
            sides[branch] = taken.pop() if len(taken) == 1 else next(self.numbers)
        return sides

    def _any(self, edges: list[Edge], conditions: list[Value], start: Start) -> Value:
        """Returns the union of the conditions of those edges that were taken."""
        writer = self._writer
        slot = writer.slot("i1", any(condition.varies for condition in conditions))
        with writer.at(start.place):
            writer.put(slot, FALSE)
        for edge, condition in zip(edges, conditions, strict=True):
            with writer.at(edge.place):
                writer.put(slot, writer.binary("or", writer.get(slot), condition))
        return writer.get(slot)

    def _merge_phi(
        self, edges: list[Edge], choices: Sequence[Value], start: Start, divergent: bool
    ) -> Value:
        """Returns a phi's value: in each lane, the choice of the edge that it came along."""
        writer = self._writer
        first = choices[0]
        if all(choice.text == first.text for choice in choices):
            if not first.text.startswith("%"):
                return one_of(Value(first.kind, first.text), choices)
            divergent = any(edge.leaves_loop for edge in edges)
        slot = writer.slot(first.kind, divergent or any(choice.varies for choice in choices))
        with writer.at(start.place):
            writer.put(slot, Value(first.kind, "poison"))
        for edge, choice in zip(edges, choices, strict=True):
            with writer.at(edge.place):
                writer.put(slot, choice, edge.lanes.mask if divergent else TRUE)
        return writer.simplify(one_of(writer.get(slot), choices))

    @contextmanager
    def _unless_empty(self, mask: Value) -> Iterator[None]:
        """Skips the enclosed lines if no lane runs them, unless they are cheap and harmless."""
        writer = self._writer
        before = writer.place()
        work = writer.work
        hazards = writer.hazards
        with writer.new_region():
            yield
        if writer.hazards > hazards or writer.work > work + _CHEAP_INSTRUCTIONS:
            end = writer.name()
            with writer.at(before):
                writer.go_to(end, unless=writer.any_of(mask))
            writer.label(end)
