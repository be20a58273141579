"""Turns an experiment into a running tick, and a finished run into a result.

`program` makes the kernels and parameters, `memory` allocates them, `assembly` lays them out as
steps, and `machine` runs those. `unpaced` drives a simulated rig with a machine, and `rehearsal`
uses that to try a run before it meets hardware. `trips` and `ending` say how a run ended.
"""
