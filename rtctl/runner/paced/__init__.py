"""A run on the clock: the supervisor, the loop's process, its watchdog, the recorder, and recovery."""
