"""Runs the tick: paced in a process of its own, unpaced, or over a log."""
