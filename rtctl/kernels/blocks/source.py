"""Every signal that can be a reference, as a block without inputs."""

from dataclasses import replace
from typing import Annotated, Any

from pydantic import create_model

from rtctl.contract import Block, Output, Ports, Record, Scratch, block
from rtctl.contract.kernel import Site
from rtctl.jit.record import UNLOGGED
from rtctl.kernels.blocks.common import InOwnUnit
from rtctl.kernels.signals import SIGNALS
from rtctl.kernels.signals.evaluation import evaluate
from rtctl.kernels.signals.options import SignalOptions, signal_of
from rtctl.kernels.signals.records import Source


class Keys(InOwnUnit, SignalOptions):
    in_own_unit = ("value", "amplitude", "rms", "points", "offset")

    def gains_at(self, site: Site) -> dict[str, Any]:
        return {"signal": signal_of([self], site.duration)}


class State(Record):
    restarts: Annotated[int, UNLOGGED]
    origin: Scratch  # the time of the last one


class NoInput(Ports):
    output: Output


@block(Source, State, NoInput, options=Keys)
def step(source: Source, state: State, ports: NoInput) -> None:
    if state.restarts != source.signal.restarts:
        state.restarts, state.origin = source.signal.restarts, ports.time
    ports.output = evaluate(source.signal, source, ports.time - state.origin)[0]


def _block_of(name: str, kind: Any) -> Block:
    return replace(step, options=create_model(name, __base__=(kind, Keys)))


SOURCES = {name: _block_of(name, kind) for name, kind in SIGNALS.items()}
