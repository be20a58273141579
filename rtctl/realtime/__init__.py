"""The tick, its guards, its pacing and its ring buffer.

Start with `tick`, the loop itself. `axis` lists the guards in the order in which they run.
Compiled code in this package may not allocate, lock, raise or print.
"""
