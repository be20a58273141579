"""The simulated rig."""

from rtctl_sim.driver import SimDriver

__all__ = ["SimDriver"]
