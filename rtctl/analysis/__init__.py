"""Metrics, identification and design. The names below are public; docs/python.md describes them."""

from typing import TYPE_CHECKING

from rtctl.lazy import lazy_getattr

if TYPE_CHECKING:
    from rtctl.analysis.harmonic import chosm_amplitudes, pid_amplitude
    from rtctl.analysis.paper_rules import design_pid

__all__ = ["chosm_amplitudes", "design_pid", "pid_amplitude"]
__getattr__ = lazy_getattr(
    __name__,
    {"chosm_amplitudes": "harmonic", "design_pid": "paper_rules", "pid_amplitude": "harmonic"},
)
