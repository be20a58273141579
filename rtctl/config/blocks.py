"""An experiment's `blocks`."""

from dataclasses import dataclass

from rtctl.config.choices import KernelChoice, Supplied
from rtctl.config.document import Document
from rtctl.config.sections import named_parts
from rtctl.config.user_kernels import Source
from rtctl.contract.block import Block

MOST_BLOCKS = 256


@dataclass(frozen=True)
class BlockChoice(KernelChoice):
    pass


def read_blocks(document: Document, supplied: Supplied, rate: float, duration: float) -> dict[str, BlockChoice]:
    """Sorted by name."""
    for name in named_parts(document, "blocks", MOST_BLOCKS):
        raise document.error(("blocks", name), "is not known")
    return {}


def block_named(written: str, source: Source | None) -> Block | None:
    """By the `type` that a log gives. `source` is the file of a user's block. None if rtctl has no such block."""
    return None
