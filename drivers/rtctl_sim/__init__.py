"""The drivers of the simulated rig, whose physics is in `rtctl.simulation`.

`driver` has `sim`, which steps with the loop. `hil` runs freely, in a process of its own.
"""
