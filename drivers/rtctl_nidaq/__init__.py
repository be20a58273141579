"""The driver of National Instruments cards, through NI-DAQmx.

It is tested against a stand-in for NI's library, and not yet on a card.

    driver         `NidaqDriver`
    options        the rig file's keys
    capabilities   checks the rig file against what the card can do
    card           the run's tasks: setting them up, starting and stopping them
    task_settings  a task's sample clock, real-time settings, settling time and filters
    lines          digital outputs, and their power-up states
    watchdog       the card's watchdog timer, which guards those lines
    tick           the compiled functions that run in the tick
    safe_state     makes the outputs safe without the run's tasks
    diagnostics    the driver's part of `rtctl doctor`
    library        NI's C library, and the private names of the nidaqmx package
    status_codes   NI's status codes, and what they mean for a user
    threads        keeps NI's threads off the loop's priority and core
"""
