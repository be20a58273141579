"""A run in real time, in two processes, so that either can make the rig safe if the other dies.

The user's process is the `supervisor`. Its `watchdog` starts and watches the `loop_process`, and
its `recorder` writes the log. The two processes share the ring, and send each other `messages`.
If both are killed, `held_pins` remembers what may still be driven, `ownership` makes it safe, and
`recovery` rebuilds the log.
"""
