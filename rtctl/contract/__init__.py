"""Everything that a user's kernel, block, plant or driver imports from rtctl.

The names in `__all__` are public, and tests/public_surface.txt pins them. The modules that define
them are not public, so import from this package: `from rtctl.contract import Record`.
"""

from rtctl.contract import sensor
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
from rtctl.contract.options import ANY_CASE, ASCENDING, Options, must_match
from rtctl.contract.plant import Plant
from rtctl.contract.sample import Phase, Sample
from rtctl.errors import FieldError, RigError
from rtctl.jit.compiler import compiled, helper
from rtctl.jit.pointers import call, field_address
from rtctl.jit.record import Array, Nothing, Record, Scratch, Stored, address_of
from rtctl.jit.table import Table, cell, interpolate, look_up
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
    "ANY_CASE",
    "ASCENDING",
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
    "Stored",
    "Table",
    "Unit",
    "Volts",
    "address_of",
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
    "must_match",
    "sensor",
    "sign",
    "signed_cbrt",
    "signed_sqrt",
    "winding_up",
]
