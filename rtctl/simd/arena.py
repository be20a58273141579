"""Interleaves the memory of several runs of one structure, and steps them all in batches.

The arena is a matrix with one row for each word and one column for each lane. From the top:

1. each run's private records, ending with its port's state;
2. the records that all runs share: the tick's wiring and its tables of steps;
3. `LOCAL_WORDS` for the functions' local arrays;
4. the ring of rows.

One unused word follows each record, so that its end is not the address of the next.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Record
from rtctl.jit.compiler import COMPILED_BY_ENTRY
from rtctl.jit.record import address_of, copy_of, memory_of, offset_of
from rtctl.log.contents import Column, row_dtype
from rtctl.realtime import tick
from rtctl.realtime.ring import Ring
from rtctl.runner.engine.hang_detection import run_with_watchdog
from rtctl.runner.engine.machine import NO_RESERVE
from rtctl.runner.engine.memory import WORD_BYTES
from rtctl.runner.engine.unpaced import Simulation
from rtctl.simd.code import Ticks
from rtctl.simd.errors import Unsupported
from rtctl.simd.image import LOCAL_WORDS, ORIGIN, Image, Words

_TICKS_WITHOUT_ROWS = 1 << 16  # between two chances for Ctrl-C, if no rows are wanted
_SUCCESS_BIT = 1  # of the result of `Ticks`, whose other bits are undefined

WordArray = NDArray[np.int64]  # with one dimension


class LaneBatch(NamedTuple):
    lane: int
    rows_written: int  # by this lane's run so far, with these
    rows: NDArray[np.void]  # a view, which the next batch overwrites


def _as_words(array: NDArray[np.generic]) -> WordArray:
    return array.reshape(-1).view(np.int64)


def _private_arrays(run: Simulation) -> list[WordArray]:
    """Returns the memory that belongs to this run alone. The port's state comes last."""
    machine = run.machine
    arrays = (memory_of(machine.exchange), *machine.memory.arrays, memory_of(run.port.state))
    return [_as_words(array) for array in arrays]


def _join_with_gaps(arrays: Iterable[WordArray]) -> WordArray:
    gap = np.zeros(1, np.int64)
    parts = []
    for array in arrays:
        parts += [array, gap]
    return np.concatenate(parts)


def _aligned_zeros(words: int, lanes: int) -> Words:
    """Returns a matrix whose rows are aligned as vectors of `lanes` words."""
    buffer = np.zeros((words + 1) * lanes, np.int64)
    misalignment = -buffer.ctypes.data % (WORD_BYTES * lanes)
    first = misalignment // WORD_BYTES
    return buffer[first : first + words * lanes].reshape(words, lanes)


class Arena:
    """A copy of the runs' memory. Their own stays untouched until `put_back`.

    The first run must be connected, and lends its tables of steps to all. A lane that has no run,
    or whose run has ended, repeats another's.
    """

    def __init__(
        self, runs: Sequence[Simulation], signals: Collection[str], capacity: int, lanes: int
    ) -> None:
        self._runs = runs
        self._lanes = lanes
        machine = runs[0].machine
        columns, sources = machine.memory.lay_out_row(signals)
        self._batch_ticks = capacity if columns else _TICKS_WITHOUT_ROWS

        # These arrays lay out one run. Their real addresses are then translated to virtual ones.
        ring = np.empty(max(1, capacity * len(sources)), np.int64)
        wiring = copy_of(machine.wiring)
        wiring.ring = Ring(
            rows=ring.ctypes.data,
            capacity=capacity,
            reserve=NO_RESERVE,
            sources=sources.ctypes.data,
            width=len(sources),
        )
        scratch = np.zeros(1, np.int64)
        private = _private_arrays(runs[0])
        shared_arrays = (memory_of(wiring), *machine.assembly.arrays, sources, scratch)
        shared = [_as_words(array) for array in shared_arrays]
        self._allocate([*private, *shared, ring])

        self._private_words = [_join_with_gaps(_private_arrays(run)) for run in runs]
        private_length = len(self._private_words[0])
        spare_lanes = self._private_words[:1] * (lanes - len(runs))
        self.words[:private_length] = np.transpose(self._private_words + spare_lanes)
        self.words[private_length:] = self._virtual(_join_with_gaps(shared))[:, None]
        self._functions = [tick.run]
        port_state = self._records[len(private) - 1]
        self._number_functions(port_state.start)

        # Numba's calling convention puts the addresses of a result and of an exception first.
        records = (wiring, machine.exchange, machine.memory.blame, machine.memory.frame)
        arguments = [scratch.ctypes.data, scratch.ctypes.data, *map(address_of, records)]
        self._arguments = self._virtual(np.array(arguments)).tolist()

        self._until = self._field_view(wiring, "until")
        self._written = self._field_view(machine.exchange, "written")
        self._trip = self._field_view(machine.sample, "trip")
        self._last = self._field_view(machine.sample, "last")
        self._rows = self._row_views(columns, len(sources)) if columns else []

    def _allocate(self, arrays: Sequence[WordArray]) -> None:
        """Gives each array its range of words, and allocates the matrix. The last is the ring."""
        self._addresses = np.array([array.ctypes.data for array in arrays])
        self._lengths = np.array([len(array) for array in arrays])
        lengths_with_gap = self._lengths + 1
        self._starts = np.cumsum(lengths_with_gap) - lengths_with_gap
        image_length = self._starts[-1]
        self._starts[-1] += LOCAL_WORDS
        self._records = [
            range(start, start + len(array))
            for start, array in zip(self._starts.tolist(), arrays, strict=True)
        ]
        self._memory = _aligned_zeros(self._records[-1].stop, self._lanes)
        self.words = self._memory[:image_length]

    def image(self) -> Image:
        """Returns the image of these runs, for which code can be written."""
        image = Image(self.words, self._records, self._functions, self._arguments)
        # Neither the address of a table nor the end of a batch is the same the next time.
        tables = self._runs[0].machine.program.tables.values()
        image.fixed[np.isin(image.first, [table.ctypes.data for table in tables])] = False
        until_word = (self._until.ctypes.data - self.words.ctypes.data) // self.words.strides[0]
        image.fixed[until_word] = False
        return image

    def _number_functions(self, first_word: int) -> None:
        """Replaces each function's real address by its virtual one, from that word on."""
        words = self.words[first_word:]
        is_function = np.isin(words[:, 0], list(COMPILED_BY_ENTRY), kind="sort")
        for index in np.flatnonzero(is_function):
            function = COMPILED_BY_ENTRY[words[index, 0]]
            if function not in self._functions:
                self._functions.append(function)
            words[index] = ORIGIN - 1 - self._functions.index(function)

    def _virtual(self, words: WordArray) -> WordArray:
        """Translates each word that points into one of the arrays, or to its end.

        No other number in the tables is as large as an address, so the others stay as they are.
        """
        order = np.argsort(self._addresses)
        array_index = order[np.searchsorted(self._addresses[order], words, "right") - 1]
        offset = words - self._addresses[array_index]
        is_address = (offset >= 0) & (offset <= WORD_BYTES * self._lengths[array_index])
        virtual = ORIGIN + WORD_BYTES * self._starts[array_index] + offset
        return np.where(is_address, virtual, words)

    def _field_view(self, record: Record, field: str) -> NDArray[np.int64]:
        """Returns a view of an integer field of the first run's record, with a value per lane."""
        real_address = address_of(record) + offset_of(record, field)
        (virtual_address,) = self._virtual(np.array([real_address]))
        word, byte = divmod(virtual_address - ORIGIN, WORD_BYTES)
        dtype = memory_of(record).dtype[field]
        return np.ndarray(self._lanes, dtype, self._memory[word], byte, (WORD_BYTES,))

    def _row_views(self, columns: list[Column], row_words: int) -> list[NDArray[np.void]]:
        """Returns each run's part of the interleaved ring, as an array of rows."""
        vector_bytes = WORD_BYTES * self._lanes
        fields = row_dtype(columns).fields
        assert fields is not None
        formats = []
        offsets = []
        for dtype, offset, *_ in fields.values():
            word, byte = divmod(offset, WORD_BYTES)
            formats.append(dtype)
            offsets.append(word * vector_bytes + byte)
        itemsize = (row_words - 1) * vector_bytes + WORD_BYTES
        row = np.dtype(
            {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": itemsize}
        )
        ring = self._memory[self._starts[-1] :]
        strides = (row_words * vector_bytes,)
        return [
            np.ndarray(self._batch_ticks, row, ring, WORD_BYTES * lane, strides)
            for lane in range(len(self._runs))
        ]

    def batches(self, ticks: Ticks) -> Iterator[LaneBatch]:
        """Steps every run to its end. Yields its rows whenever the ring is full, and at its end.

        Raises `Unsupported` if a lane reaches code that has no form for vectors.
        """
        step = partial(ticks, self._memory.ctypes.data)
        if self._runs[0].machine.has_users_code:
            step = partial(run_with_watchdog, step, lambda: int(self._written[0]))
        running = set(range(len(self._runs)))
        while running:
            begin = int(self._written[0]) // self._batch_ticks * self._batch_ticks
            end = begin + self._batch_ticks
            self._until[:] = end
            if not step() & _SUCCESS_BIT:  # it also returns early when any run ends
                raise Unsupported("a run has reached code that has no form for vectors")
            written = int(self._written[0])
            has_ended = np.logical_or(self._trip, self._last)
            for lane in sorted(running):
                if self._rows and written > begin and (has_ended[lane] or written == end):
                    yield LaneBatch(lane, written, self._rows[lane][: written - begin])
                if has_ended[lane]:
                    running.remove(lane)
                    length = len(self._private_words[lane])
                    self._private_words[lane] = self.words[:length, lane].copy()
            if running and has_ended.any():
                self.words[:, has_ended] = self.words[:, [min(running)]]

    def put_back(self) -> None:
        """Copies each run's final state into its own memory.

        The port's state is left out, since it holds virtual addresses of functions.
        """
        for run, words in zip(self._runs, self._private_words, strict=True):
            for array, record in zip(_private_arrays(run)[:-1], self._records, strict=False):
                array[:] = words[record.start : record.stop]
