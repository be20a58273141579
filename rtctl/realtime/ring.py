"""Rows go out of the loop through a ring, and commands come in beside it. The loop's side is wait-free."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Record, Sample, compiled, helper
from rtctl.contract.sample import Request
from rtctl.jit.pointers import load_acquire, load_word, store_release, store_word


class Exchange(Record):
    """Each field has one writer."""

    # Written by the loop.
    written: int
    started_ns: int  # the wall clock at the first row
    # Written by the supervisor.
    consumed: int
    request: Request
    revision: int  # raised once the mailbox is filled; not again until a row shows it
    # Written by the loop's process, outside the loop.
    own_request: Request
    core: int = -1
    simulated: int
    # Written by whichever process has confirmed the safe output.
    safe: int
    # Written by `rtctl stop` and the scope.
    outside_request: Request
    # The supervisor raises the first to ask for the loop's state, and the loop the second once that is copied.
    state_asked: int
    state_given: int
    # Written by the loop's process.
    loop_process: int
    in_order: int  # the run has ended without a trip


class Ring(Record):
    """The loop's own view: addresses in its process."""

    rows: int
    capacity: int
    reserve: int  # rows that a park needs
    slot: int
    sources: int  # a table of the address of each word of a row
    width: int
    mailbox: int
    targets: int  # a table of the address of each word of the mailbox
    mailbox_width: int
    outbox: int
    states: int  # a table of the address of each word of the outbox
    outbox_width: int


class _Transfer(Record):
    words: int
    addresses: int
    count: int


@helper
def _gather(words: int, addresses: int, count: int) -> None:
    for offset in range(0, 8 * count, 8):
        store_word(words + offset, load_word(load_word(addresses + offset)))


@helper
def _scatter(words: int, addresses: int, count: int) -> None:
    for offset in range(0, 8 * count, 8):
        store_word(load_word(addresses + offset), load_word(words + offset))


@compiled
def _gather_now(transfer: _Transfer) -> None:
    _gather(transfer.words, transfer.addresses, transfer.count)


@compiled
def _scatter_now(transfer: _Transfer) -> None:
    _scatter(transfer.words, transfer.addresses, transfer.count)


def gather(addresses: NDArray[np.int64]) -> NDArray[np.int64]:
    words = np.empty_like(addresses)
    _gather_now(
        _Transfer(words=words.ctypes.data, addresses=addresses.ctypes.data, count=len(addresses))
    )
    return words


def scatter(words: NDArray[np.int64], addresses: NDArray[np.int64]) -> None:
    assert len(words) == len(addresses)
    _scatter_now(
        _Transfer(words=words.ctypes.data, addresses=addresses.ctypes.data, count=len(addresses))
    )


@helper
def take_commands(ring: Ring, exchange: Exchange, sample: Sample) -> None:
    sample.request = max(
        load_acquire(exchange, "request"),
        load_acquire(exchange, "own_request"),
        load_acquire(exchange, "outside_request"),
    )
    if sample.request == Request.NONE:
        free = ring.capacity - (exchange.written - load_acquire(exchange, "consumed"))
        if free <= ring.reserve:
            sample.request = Request.RING_FULL
    revision = load_acquire(exchange, "revision")
    if revision != sample.revision:
        _scatter(ring.mailbox, ring.targets, ring.mailbox_width)
        sample.revision = revision


@helper
def append_row(ring: Ring, exchange: Exchange) -> None:
    _gather(ring.rows + ring.slot * 8 * ring.width, ring.sources, ring.width)
    ring.slot = ring.slot + 1 if ring.slot + 1 < ring.capacity else 0
    # Only now may the reader see the row, so it never sees half of one.
    store_release(exchange, "written", exchange.written + 1)


@helper
def give_state(ring: Ring, exchange: Exchange) -> None:
    asked = load_acquire(exchange, "state_asked")
    if asked != exchange.state_given:
        _gather(ring.outbox, ring.states, ring.outbox_width)
        store_release(exchange, "state_given", asked)


def rows_between(rows: NDArray[Any], first: int, end: int) -> NDArray[Any]:
    """A copy of the rows numbered `first` up to `end`."""
    raw = rows.view(np.dtype((np.void, rows.itemsize)))  # copies whole rows, not field by field
    return np.take(raw, np.arange(first, end) % len(rows)).view(rows.dtype)
