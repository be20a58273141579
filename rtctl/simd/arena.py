"""The memory of several runs of one structure, interleaved word by word, and the tick that steps them all."""

from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.jit.compiler import BY_ENTRY
from rtctl.jit.record import address_of, copy_of, memory_of, offset_of
from rtctl.log.model import row_dtype
from rtctl.realtime import tick
from rtctl.realtime.ring import Ring
from rtctl.runner.engine.endless import unless_endless
from rtctl.runner.engine.unpaced import Simulation
from rtctl.simd.code import Ticks
from rtctl.simd.image import LOCAL_WORDS, ORIGIN, Image

_NEVER = -(2**62)
_STRIDE = 1 << 16  # ticks between two chances for Ctrl-C, if no rows are wanted


class GaveUp(Exception):
    """A run has met code that has no form for vectors."""


def _words(array: NDArray[Any]) -> NDArray[np.int64]:
    return array.reshape(-1).view(np.int64)


def _own_arrays(run: Simulation) -> list[NDArray[np.int64]]:
    """The port's state comes last."""
    arrays = (
        memory_of(run.machine.exchange),
        *run.machine.memory.arrays,
        memory_of(run.port.state),
    )
    return [*map(_words, arrays)]


class Arena:
    """The first run is connected, and lends its tables of steps to all. The runs' own memory waits for `put_back`.

    A lane with no run, or whose run has ended, repeats another's.
    """

    def __init__(
        self, runs: Sequence[Simulation], signals: Collection[str], capacity: int, lanes: int
    ) -> None:
        self._runs, self._lanes, machine = runs, lanes, runs[0].machine
        columns, sources = machine.memory.lay_out_row(signals)
        self._capacity = capacity if columns else _STRIDE
        rows = np.empty(max(1, capacity * len(sources)), np.int64)
        wiring, spare = copy_of(machine.wiring), np.zeros(1, np.int64)
        wiring.ring = Ring(
            rows=rows.ctypes.data,
            capacity=capacity,
            reserve=_NEVER,
            sources=sources.ctypes.data,
            width=len(sources),
        )
        common = [*map(_words, (memory_of(wiring), *machine.assembly.arrays, sources, spare))]
        arrays = [*(own := _own_arrays(runs[0])), *common, rows]

        self._addresses = np.array([array.ctypes.data for array in arrays])
        self._lengths = np.array([len(array) for array in arrays])
        self._starts = (
            np.cumsum(self._lengths + 1) - self._lengths - 1
        )  # the end of one is not the start of the next
        self._starts[-1] += LOCAL_WORDS
        self._records = [
            range(start, start + len(array))
            for start, array in zip(self._starts.tolist(), arrays, strict=True)
        ]
        room = np.zeros((self._records[-1].stop + 1) * lanes, np.int64)
        self._memory = room[-room.ctypes.data % (8 * lanes) // 8 :][: len(room) - lanes].reshape(
            -1, lanes
        )
        self.words = self._memory[: self._starts[-1] - LOCAL_WORDS]

        gap, self._functions = np.zeros(1, np.int64), [tick.run]
        self._own = [
            np.concatenate([part for array in _own_arrays(run) for part in (array, gap)])
            for run in runs
        ]
        self.words[: len(self._own[0])] = np.transpose(
            self._own + self._own[:1] * (lanes - len(runs))
        )
        self.words[len(self._own[0]) :] = self._moved(
            np.concatenate([part for each in common for part in (each, gap)])
        )[:, None]
        self._number_functions(self._records[len(own) - 1].start)

        called = (wiring, machine.exchange, machine.memory.blame, machine.memory.frame)
        self._arguments = self._moved(
            np.array([spare.ctypes.data] * 2 + [*map(address_of, called)])
        ).tolist()
        self._until, self._written = (
            self._word(wiring, "until"),
            self._word(machine.exchange, "written"),
        )
        self._ending = [self._word(machine.sample, field) for field in ("trip", "last")]
        self._rows = self._views(row_dtype(columns), len(sources)) if columns else []

    def image(self) -> Image:
        image = Image(self.words, self._records, self._functions, self._arguments)
        # Neither the end of a batch nor the address of a table is the same the next time.
        tables = [table.ctypes.data for table in self._runs[0].machine.program.tables.values()]
        image.fixed[np.isin(image.first, tables)] = False
        image.fixed[(self._until.ctypes.data - self.words.ctypes.data) // self.words.strides[0]] = (
            False
        )
        return image

    def _number_functions(self, first: int) -> None:
        """In the port's state and the tables."""
        words = self.words[first:]
        for place in np.flatnonzero(np.isin(words[:, 0], list(BY_ENTRY), kind="sort")):
            if (function := BY_ENTRY[words[place, 0]]) not in self._functions:
                self._functions.append(function)
            words[place] = ORIGIN - 1 - self._functions.index(function)

    def _moved(self, words: NDArray[np.int64]) -> NDArray[np.int64]:
        """Each address of one of the arrays, or of its end, as the lanes count. No other number is so large."""
        order = np.argsort(self._addresses)
        owner = order[np.searchsorted(self._addresses[order], words, "right") - 1]
        within = words - self._addresses[owner]
        inside = (within >= 0) & (within <= 8 * self._lengths[owner])
        return np.where(inside, ORIGIN + 8 * self._starts[owner] + within, words)

    def _word(self, record: Any, field: str) -> NDArray[Any]:
        """The field, in each lane."""
        (address,) = self._moved(np.array([address_of(record) + offset_of(record, field)])) - ORIGIN
        return np.ndarray(
            self._lanes,
            memory_of(record).dtype[field],
            self._memory[address // 8],
            address % 8,
            (8,),
        )

    def _views(self, row: np.dtype[Any], width: int) -> list[NDArray[Any]]:
        lanes, fields = self._lanes, row.fields
        assert fields is not None
        offsets = [offset // 8 * 8 * lanes + offset % 8 for _, offset, *_ in fields.values()]
        formats = {
            "names": list(fields),
            "formats": [field[0] for field in fields.values()],
            "offsets": offsets,
        }
        spread = np.dtype(formats | {"itemsize": 8 * (width - 1) * lanes + 8})  # type: ignore[call-overload]
        rows, strides = self._memory[self._starts[-1] :], (8 * width * lanes,)
        return [
            np.ndarray(self._capacity, spread, rows, 8 * lane, strides)
            for lane in range(len(self._runs))
        ]

    def batches(self, ticks: Ticks, until: int) -> Iterator[tuple[int, int, NDArray[Any]]]:
        """A lane, its count of rows so far, and those of its present batch. Raises `GaveUp`."""
        step, running = partial(ticks, self._memory.ctypes.data), set(range(len(self._runs)))
        if self._runs[0].machine.has_users_code:
            step = partial(unless_endless, step, lambda: int(self._written[0]))
        while running:
            begin = int(self._written[0]) // self._capacity * self._capacity
            self._until[:] = end = min(begin + self._capacity, until)
            if not step() & 1:
                raise GaveUp
            written = int(self._written[0])
            over = np.logical_or(*self._ending) | (written >= until)
            for lane in sorted(running):
                if self._rows and written > begin and (over[lane] or written == end):
                    yield lane, written, self._rows[lane][: written - begin]
                if over[lane]:
                    running.remove(lane)
                    self._own[lane] = self.words[: len(self._own[lane]), lane].copy()
            if running and over.any():
                self.words[:, over] = self.words[:, [min(running)]]

    def put_back(self) -> None:
        """All but the ports' states, in which functions have numbers."""
        for run, words in zip(self._runs, self._own, strict=True):
            for array, record in zip(_own_arrays(run)[:-1], self._records, strict=False):
                array[:] = words[record.start : record.stop]
