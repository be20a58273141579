"""What a kernel or a driver is written against. Every name here is public."""

from rtctl.contract.arithmetic import clamp, lag_weight, sign, signed_cbrt, signed_sqrt, winding_up
from rtctl.contract.block import Block, Input, Output, Ports, block
from rtctl.contract.driver import (
    AxisSetup,
    ChannelSetup,
    Converters,
    Driver,
    Finding,
    OutputPin,
    Port,
    Setup,
)
from rtctl.contract.dynamics import dynamics
from rtctl.contract.frame import Frame, for_each_axis
from rtctl.contract.kernel import Kernel, KernelOptions, kernel
from rtctl.contract.options import Options
from rtctl.contract.plant import Plant
from rtctl.contract.sample import Phase, Sample
from rtctl.contract.table import Table, cell, interpolate, look_up
from rtctl.errors import FieldError, RigError
from rtctl.jit.compiler import compiled, helper
from rtctl.jit.pointers import call, field_address
from rtctl.jit.record import Array, Nothing, Record, Scratch
from rtctl.units.quantities import (
    Frequency,
    Gain,
    Metres,
    MetresPerSecond,
    Number,
    OutputUnits,
    Seconds,
    Unit,
    Volts,
)

__all__ = [
    "Array",
    "AxisSetup",
    "Block",
    "ChannelSetup",
    "Converters",
    "Driver",
    "FieldError",
    "Finding",
    "Frame",
    "Frequency",
    "Gain",
    "Input",
    "Kernel",
    "KernelOptions",
    "Metres",
    "MetresPerSecond",
    "Nothing",
    "Number",
    "Options",
    "Output",
    "OutputPin",
    "OutputUnits",
    "Phase",
    "Plant",
    "Port",
    "Ports",
    "Record",
    "RigError",
    "Sample",
    "Scratch",
    "Seconds",
    "Setup",
    "Table",
    "Unit",
    "Volts",
    "block",
    "call",
    "cell",
    "clamp",
    "compiled",
    "dynamics",
    "field_address",
    "for_each_axis",
    "helper",
    "interpolate",
    "kernel",
    "lag_weight",
    "look_up",
    "sign",
    "signed_cbrt",
    "signed_sqrt",
    "winding_up",
]
