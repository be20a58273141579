"""Plays many simulations: side by side where that pays, and else one after the other. The bits are the same."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import Any

from numpy.typing import NDArray

from rtctl.contract.driver import Interleavable
from rtctl.jit.cache import NEWS
from rtctl.runner.engine.unpaced import Simulation
from rtctl.simd import code
from rtctl.simd.arena import Arena, GaveUp
from rtctl.simd.image import Image

WORTH_COMPILING = 20_000_000  # ticks: alone, they take about as long as compiling for the lanes
FEWEST = 3  # runs. Empty lanes cost as much as full ones
_BATCH = 4096  # rows
_ENDLESS = 2**62

_unsuited: set[Hashable] = set()  # structures that have had to give up
_images: dict[Hashable, Image] = {}


def _structure(run: Simulation) -> Hashable:
    program, driver = run.machine.program, run.driver
    if not isinstance(driver, Interleavable):
        return None
    kernels = tuple((role, kernel.step.identity) for role, kernel in program.kernels.items())
    shielded = tuple(program.limits(axis).shielded for axis in program.axes)
    records = (*program.records, *run.machine.memory.sums)
    return program.layout, kernels, records, shielded, type(driver), driver.structure


def _prepared(
    runs: Sequence[Simulation], signals: Collection[str], lanes: int, compiles: bool
) -> tuple[Arena, code.Ticks] | None:
    """The runs have one structure, and the first is connected."""
    if (structure := _structure(runs[0])) is None or structure in _unsuited:
        return None
    arena = Arena(runs, signals, _BATCH, lanes)
    # New code is written for all the groups so far, so that a study needs few pieces of it.
    if image := _images.get(key := (structure, frozenset(signals))):
        image.see(arena.words)
    else:
        image = _images[key] = arena.image()
    ticks = code.ticks_for(image, arena.words, compiles=compiles)
    return (arena, ticks) if ticks else None


def ready_for(
    runs: Sequence[Simulation], signals: Collection[str], lanes: int, *, compiles: bool
) -> bool:
    """Connects the first run. True if there is code for that many runs like it, which differ as these do."""
    runs[0].connect(_BATCH)
    alike = [run for run in runs if _structure(run) == _structure(runs[0])]
    return _prepared(alike[:lanes], signals, lanes, compiles) is not None


def _narrowest(
    runs: Sequence[Simulation], signals: Collection[str], compiles: bool
) -> tuple[Arena, code.Ticks] | None:
    """Code for more lanes than are needed is better than compiling."""
    runs[0].connect(_BATCH)
    widths = [lanes for lanes in code.WIDTHS if lanes >= len(runs)]
    attempts = [(lanes, False) for lanes in widths] + [(widths[0], True)] * compiles
    return next(filter(None, (_prepared(runs, signals, *attempt) for attempt in attempts)), None)


def play(
    runs: Sequence[Simulation],
    signals: Collection[str] = (),
    *,
    until: int = _ENDLESS,
    compiles: bool = False,
) -> Iterator[tuple[int, NDArray[Any]]]:
    """Runs that are open, and not connected, to their ends or to the row `until`.

    With any `signals`, it gives a run's number and its next rows, which hold at least those and are soon overwritten.
    Unless it `compiles`, it uses the lanes only if their code is in the cache.
    """
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for number, run in enumerate(runs):
        alike[_structure(run)].append(number)
    for structure, numbers in alike.items():
        numbers.sort(key=lambda number: runs[number].machine.program.ticks)
        for first in range(0, len(numbers), code.WIDTHS[-1]):
            chosen = numbers[first : first + code.WIDTHS[-1]]
            for lane, rows in _play_alike(
                [runs[number] for number in chosen], structure, signals, until, compiles
            ):
                yield chosen[lane], rows


def _play_alike(
    runs: list[Simulation],
    structure: Hashable,
    signals: Collection[str],
    until: int,
    compiles: bool,
) -> Iterator[tuple[int, NDArray[Any]]]:
    given = [0] * len(runs)
    if len(runs) >= FEWEST and (prepared := _narrowest(runs, signals, compiles)):
        arena, ticks = prepared
        try:
            for lane, written, rows in arena.batches(ticks, until):
                given[lane] = written
                yield lane, rows
        except GaveUp:
            _unsuited.add(structure)
            if compiles:
                NEWS.warning(
                    "some code of these runs has no form for vectors, so they go one by one, which is slower"
                )
        else:
            arena.put_back()
            return
    for lane, run in enumerate(runs):
        run.connect(_BATCH)
        for rows in run.machine.batches(_BATCH, until):
            if signals and run.machine.exchange.written > given[lane]:
                yield lane, rows
