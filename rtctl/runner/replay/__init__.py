"""Recomputes a logged run, either from its measurements or on a model of its rig.

`recomputation.replay` is the entry point. `logged` rebuilds the run from its log, `resimulation`
reruns it in closed loop, and `comparison` compares the new rows with the logged ones.
"""
