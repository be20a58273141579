"""The runs' memory before their first tick, and the premises about it that code is written for.

The records are interleaved word by word, so one field of all the runs is one vector. Addresses are
virtual, so that cached code does not depend on where the memory lies: they count the bytes of one
run from `ORIGIN`. Function number n has the address `ORIGIN - 1 - n`.
"""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.jit.compiler import Compiled
from rtctl.runner.engine.memory import WORD_BYTES

ORIGIN = 2**52  # above any real address, and any count that a record holds
LOCAL_WORDS = 4096  # room for the functions' local arrays, which follow the image

Words = NDArray[np.int64]  # with the shape (words, lanes)


class Image:
    """What all the groups of runs that it has observed have in common.

    Attributes:
        records: The range of words of each record. One may lie beyond the observed words.
        functions: The compiled functions, by number. The first is the tick.
        arguments: The virtual addresses with which the tick is called.
        first: The words of the first run of the first group.
        uniform: For each word, whether it was the same in all lanes of each group.
        fixed: For each word, whether it was also the same from group to group.
    """

    def __init__(
        self,
        words: Words,
        records: Sequence[range],
        functions: Sequence[Compiled],
        arguments: Sequence[int],
    ) -> None:
        self.records = records
        self.functions = functions
        self.arguments = arguments
        self.first = words[:, 0].copy()
        self.uniform = np.ones(len(words), bool)
        self.fixed = np.ones(len(words), bool)
        self.observe(words)

    def observe(self, words: Words) -> None:
        """Drops whatever one more group of runs does not have in common with the others."""
        lanes = words.shape[1]
        differing_words = np.flatnonzero(words != words[:, :1]) // lanes
        self.uniform[differing_words] = False
        self.fixed &= self.uniform & (words[:, 0] == self.first)

    def within(self, address: int) -> frozenset[range]:
        """Returns the record that the address points into, or to the end of. It may be none."""
        word = (address - ORIGIN) // WORD_BYTES
        index = bisect_right(self.records, word, key=lambda record: record.start) - 1
        record = self.records[index]
        if record.start <= word <= record.stop:
            return frozenset([record])
        return frozenset()


class Premises(NamedTuple):
    """What a variant of the code assumes about the memory."""

    uniform: list[int]  # the words that are the same in all lanes
    fixed: list[int]  # those of them whose values are built into the code
    fixed_values: list[int]

    def hold_in(self, words: Words) -> bool:
        uniform = words[self.uniform]
        is_uniform = bool((uniform == uniform[:, :1]).all())
        return is_uniform and words[self.fixed, 0].tolist() == self.fixed_values
