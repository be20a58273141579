"""Every signal that can be a reference, as a block without inputs."""

from dataclasses import replace
from typing import Any

from pydantic import create_model

from rtctl.contract import Metres, Nothing, Output, Ports, block
from rtctl.contract.block import Site
from rtctl.contract.record import fields_of
from rtctl.kernels.blocks.common import InOwnUnit
from rtctl.kernels.signals import SIGNALS, Signal, SignalOptions, evaluate


class Keys(InOwnUnit, SignalOptions):
    in_own_unit = ("value", "amplitude", "offset")

    def gains_at(self, site: Site) -> dict[str, Any]:
        signal = self.record(site.duration)
        return {name: getattr(signal, name) for name in fields_of(Signal)}


class NoInput(Ports):
    output: Output


@block(Signal, Nothing, NoInput, options=Keys)
def step(signal: Signal, state: Nothing, ports: NoInput) -> None:
    ports.output, _ = evaluate(signal, ports.time)


SOURCES = {
    name: replace(step, options=create_model(name, __base__=(kind[Metres], Keys))) for name, kind in SIGNALS.items()
}
