"""Every call that is particular to an operating system, in one module for each need.

A module here is the interface, and says what its functions promise. Where the systems differ, it
takes them from the module of the same name in `posix/` or in `windows/`.

This file imports nothing, because `rtctl stop --now` loads it before it can reach a run.
"""
