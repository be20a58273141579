"""Makes a block without inputs of every signal in `SIGNALS`."""

from dataclasses import replace
from typing import Annotated, Any

from pydantic import create_model

from rtctl.contract import Block, Output, Ports, Record, Scratch, block
from rtctl.contract.kernel import Site
from rtctl.jit.record import UNLOGGED
from rtctl.kernels.blocks.common import OutputUnitOptions
from rtctl.kernels.signals import SIGNALS
from rtctl.kernels.signals.evaluation import evaluate
from rtctl.kernels.signals.options import SignalOptions, build_signal
from rtctl.kernels.signals.records import Source


class SourceOptions(OutputUnitOptions, SignalOptions):
    """What a block adds to the keys of a signal: the unit of its values."""

    keys_in_output_unit = ("value", "amplitude", "rms", "points", "offset")

    def gains_at(self, site: Site) -> dict[str, object]:
        return {"signal": build_signal([self], site.duration)}


class State(Record):
    restarts: Annotated[int, UNLOGGED]  # the signal's count, when it was last seen
    origin: Scratch  # s: the time of the latest restart


class NoInput(Ports):
    output: Output


@block(Source, State, NoInput, options=SourceOptions)
def step(source: Source, state: State, ports: NoInput) -> None:
    if state.restarts != source.signal.restarts:
        state.restarts = source.signal.restarts
        state.origin = ports.time
    ports.output, _, _ = evaluate(source.signal, source, ports.time - state.origin)


def _make_block(name: str, signal_options: type[SignalOptions]) -> Block:
    bases: tuple[Any, ...] = (signal_options, SourceOptions)  # no type says "both of these"
    return replace(step, options=create_model(name, __base__=bases))


SOURCES = {name: _make_block(name, signal_options) for name, signal_options in SIGNALS.items()}
