"""The lanes: runs many simulations at once, one in each lane of the processor's vector unit.

Only sweeps and tuning use them, through the names that this module exports. No safety verdict rests
on them. A run gives the same bits in a lane as alone.

The method takes the LLVM code that numba has made of the tick and its steps, and *widens* it: it
writes one function that does the same for vectors of runs. LLVM's own vectoriser gives up at an
inner loop or a call, and every kernel would have had to be written around that.

Memory (`arena`, `image`)
    The runs' records are interleaved word by word, so one field of all runs is one vector. A
    table's numbers stay where they are.
Premises (`image`, `code`)
    The code is specialised for the memory at hand. An integer that all runs share and that no tick
    changes decides branches and unrolls loops beforehand, so the tables of steps and all that is
    switched off fall away. What is the same in all runs, such as the time and the signals, is
    computed once. The code is cached with these premises, and serves any group that meets them. A
    study compiles it for a sample of its cases.
Passes (`widening`, `fields`, `storage`)
    Each pass assumes that a field is constant, or else the same in all runs, until a store shows
    otherwise. The pass that finds nothing new is right. What a computed index may reach stays in
    memory, and all else becomes variables. `constant(field)` exempts a field from that: a false
    promise gives wrong results.
Branches (`flow`, `paths`)
    A mask says which lanes are running. Each block runs for the lanes that reach it, and a store
    leaves the others as they were. A long branch has a second copy without masks, for when all
    lanes take it. A loop goes round until its last lane has left. The tick's own loop ends when any
    run does, whose lane then repeats another's.
The same bits (`instructions`, `writer`, `values`)
    Only exact IEEE operations become vector instructions. For `log` and its like, each lane calls
    the function that it would call alone.

Two things make the runs go one by one, which changes their speed and not their results:

- `Unsupported` code, once a lane reaches it. That includes what LLVM leaves undefined, where
  vectors may answer differently: a shift by a word's width or more, or a cast that overflows.
- Any other exception in the translator. That is a `TranslatorFault`, and is reported as rtctl's.

`listing` parses LLVM's text. `code.assembly(arena.image(), lanes)` shows the machine code.
"""

from rtctl.simd.batch_simulation import MIN_TICKS_TO_COMPILE, play, prepare
from rtctl.simd.code import WIDTHS

__all__ = ["MIN_TICKS_TO_COMPILE", "WIDTHS", "play", "prepare"]
