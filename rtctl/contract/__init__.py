"""What a kernel or a driver is written against. Every name here is public."""

from rtctl.contract.arithmetic import clamp, lag_weight, sign, signed_cbrt, signed_sqrt, winding_up
from rtctl.contract.compiler import compiled, helper
from rtctl.contract.driver import Driver, Finding, Port, Setup
from rtctl.contract.kernel import Kernel, KernelOptions, kernel
from rtctl.contract.options import Options
from rtctl.contract.plant import Plant
from rtctl.contract.record import Nothing, Record, Scratch
from rtctl.contract.sample import Phase, Sample
from rtctl.contract.units import Frequency, Gain, Metres, MetresPerSecond, Number, Seconds, Unit, Volts
from rtctl.errors import FieldError, RigError

__all__ = [
    "Driver",
    "FieldError",
    "Finding",
    "Frequency",
    "Gain",
    "Kernel",
    "KernelOptions",
    "Metres",
    "MetresPerSecond",
    "Nothing",
    "Number",
    "Options",
    "Phase",
    "Plant",
    "Port",
    "Record",
    "RigError",
    "Sample",
    "Scratch",
    "Seconds",
    "Setup",
    "Unit",
    "Volts",
    "clamp",
    "compiled",
    "helper",
    "kernel",
    "lag_weight",
    "sign",
    "signed_cbrt",
    "signed_sqrt",
    "winding_up",
]
