"""An experiment's `blocks`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, cast

from pydantic import Field

from rtctl.config.document import Document
from rtctl.config.kernels import Supplied, check_gains, read_keys
from rtctl.config.trajectories import with_rows
from rtctl.config.user_kernels import block_from, find_source, split_type
from rtctl.config.validation import blamed_on, choose, named_parts, typed_section, validate
from rtctl.contract import Block, Options
from rtctl.contract.block import INPUT, BlockOptions
from rtctl.contract.kernel import Site
from rtctl.contract.table import tables_in
from rtctl.jit.record import fields_of
from rtctl.kernels import BLOCKS
from rtctl.kernels.signals.options import SignalOptions
from rtctl.kernels.signals.records import table_key
from rtctl.kernels.signals.table import Tabulated
from rtctl.model.kernel_choice import BlockChoice, WiredPort
from rtctl.model.keys import Key
from rtctl.model.signal_choice import check_signal
from rtctl.model.user_code import UserFile

MOST_BLOCKS = 256


class _Pace(Options):
    every: Annotated[int, Field(ge=1, le=1_000_000)] = 1


def read_blocks(
    document: Document, supplied: Supplied, rate: float, duration: float
) -> dict[str, BlockChoice]:
    """Sorted by name."""
    parts = named_parts(document, "blocks", MOST_BLOCKS)
    return {
        name: _read_block(name, parts[name], document, supplied, rate, duration)
        for name in sorted(parts)
    }


def _read_block(
    name: str, data: Any, document: Document, supplied: Supplied, rate: float, duration: float
) -> BlockChoice:
    key, role, source = ("blocks", name), f"blocks.{name}", None
    kind, keys = typed_section(data, document, key)
    if own := split_type(kind):
        source = find_source(own[0], document, key, role, supplied.sources)
        block = block_from(source, own[1])
    else:
        kind = choose(kind, BLOCKS, document, key)
        block = BLOCKS[kind]
    ports = _ports_by_key(block, keys, document, key)
    choice = read_keys(kind, block, source, keys, document, key, role, supplied, [*ports, "every"])
    every = validate(_Pace, {"every": keys.get("every", 1)}, document, key).every
    feeds = tuple(
        feed
        for own, port in ports.items()
        for feed in _feeds(block, port, keys.get(own), document, (*key, own))
    )
    if isinstance(choice.options, SignalOptions):
        with blamed_on(document, *key):
            check_signal(choice.options, rate / every, duration)
    if isinstance(choice.options, Tabulated) and isinstance(choice.options, BlockOptions):
        kept = supplied.tables.get(f"{role}.{table_key(0)}")
        options, table = with_rows(
            choice.options, choice.options.unit, 1 / rate, duration, document, key, kept
        )
        choice = replace(choice, options=cast(BlockOptions, options), tables={table_key(0): table})
    choice = replace(choice, site=Site(len(feeds), every / rate, duration))
    chosen = BlockChoice(**vars(choice), feeds=feeds, every=every)
    check_gains(chosen, document, key)
    return chosen


def _ports_by_key(
    block: Block, keys: Mapping[str, Any], document: Document, key: Key
) -> dict[str, str]:
    """Each input's key is its name, and a lone one's may be `input`."""
    ports = block.ports_of(INPUT)
    taken = [*ports, *block.options.model_fields, *tables_in(block.gains)]
    if len(ports) != 1 or "input" not in keys or "input" in taken:
        return {port: port for port in ports}
    if ports[0] in keys:
        raise document.error((*key, "input"), f"cannot stand beside {ports[0]}: keep one")
    return {"input": ports[0]}


def _feeds(block: Block, port: str, written: Any, document: Document, key: Key) -> list[WiredPort]:
    field = fields_of(block.ports)[port]
    if written is None:
        if field.default is None:
            raise document.error(
                key,
                f"is missing: name {'the signals' if field.dtype.shape else 'a signal'} to read",
            )
        return []
    if not (field.dtype.shape and isinstance(written, list)):
        feeds = [WiredPort(signal_name(written, document, key), key[-1:], port)]
    else:
        names = [signal_name(each, document, (*key, index)) for index, each in enumerate(written)]
        feeds = [WiredPort(name, (key[-1], index), port, index) for index, name in enumerate(names)]
    most = field.dtype.shape[0] if field.dtype.shape else 1
    least = 1 if issubclass(block.options, BlockOptions) else most
    if not least <= len(feeds) <= most:
        wanted = most if least == most else f"from {least} to {most}"
        raise document.error(
            key, f'needs {wanted} signals, not {len(feeds)}: list them like "[first, second]"'
        )
    return feeds


def signal_name(written: Any, document: Document, key: Key) -> str:
    if isinstance(written, list) and len(written) > 1:
        raise document.error(
            key, "only one signal can drive it: add them up in a sum block, and name that"
        )
    if not isinstance(written, str):
        raise document.error(key, "needs the name of a signal: write one, without brackets")
    return written.strip()


def block_named(written: str, source: UserFile | None) -> Block | None:
    """By the `type` that a log gives. `source` is the file of a user's block. None if rtctl has no such block."""
    if own := split_type(written):
        return block_from(source, own[1]) if source else None
    return BLOCKS.get(written)
