"""Wires an experiment into the tick and runs it unpaced: the program, its rehearsal, and how a run ends."""
