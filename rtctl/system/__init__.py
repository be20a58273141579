"""Every call that is particular to an operating system, in one module for each need.

This file imports nothing, because `rtctl stop --now` loads it before it can reach a run.
"""
