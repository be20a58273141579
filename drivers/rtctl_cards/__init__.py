"""The code that all drivers of data-acquisition cards share. None of it touches a card.

driver        `CardDriver`, the base class of a card's driver
options       the rig file's keys for a sensor and for an amplifier
calibration   the keys that convert a sensor's volts, or an encoder's counts, to its unit
pinout        which pin serves which axis or channel
completeness  the checks that a rig file must pass before a run
scaling       the conversion between raw numbers and the frame, inside the tick
dry_run       a few ticks outside a run, which time the card's calls and read its inputs
findings      the lines of `rtctl doctor` that are the same for every card
loop_back     the test of `rtctl doctor --loop-back`
"""
