"""The runs' memory before their first tick, and the premises about it for which a piece of code is written.

The records are interleaved word by word, so one field of all the runs is one vector. An address counts the bytes of
one run from `ORIGIN`, wherever the memory lies. Function number n has the address `ORIGIN - 1 - n`.
"""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.jit.compiler import Compiled

ORIGIN = 2**52
LOCAL_WORDS = 4096  # for the functions' own arrays. They follow the image

Words = NDArray[np.int64]  # with a column for each lane


class Image:
    """What all the groups of runs that it has seen have in common."""

    def __init__(
        self,
        words: Words,
        records: Sequence[range],
        functions: Sequence[Compiled],
        arguments: Sequence[int],
    ) -> None:
        """The first function is called with the `arguments`. A record may lie beyond the `words`."""
        self.records, self.functions, self.arguments = records, functions, arguments
        self.first = words[:, 0].copy()
        self.alike = np.ones(len(words), bool)  # in all the lanes of each group
        self.fixed = np.ones(len(words), bool)  # and from group to group
        self.see(words)

    def see(self, words: Words) -> None:
        self.alike[np.flatnonzero(words != words[:, :1]) // words.shape[1]] = False
        self.fixed &= self.alike & (words[:, 0] == self.first)

    def within(self, address: int) -> frozenset[range]:
        """The record that it points into, or to the end of, if any."""
        word = (address - ORIGIN) // 8
        record = self.records[bisect_right(self.records, word, key=lambda each: each.start) - 1]
        return frozenset([record] if record.start <= word <= record.stop else [])


class Premises(NamedTuple):
    alike: list[int]  # words that are the same in all lanes
    fixed: list[int]  # those of them that hold
    numbers: list[int]  # these

    def hold_in(self, words: Words) -> bool:
        alike = words[self.alike]
        return bool((alike == alike[:, :1]).all()) and words[self.fixed, 0].tolist() == self.numbers
