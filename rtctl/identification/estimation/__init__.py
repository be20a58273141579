"""Finds which terms a plant has, and their values, from a time record or a frequency response.

`rtctl.identification` outlines the method. Read `parameters.py` and `candidate.py` first, and then
`estimate.py`, which calls the rest in order.
"""
