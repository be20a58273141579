"""The driver of the cards that Comedi, Linux's own framework for data acquisition, serves.

It uses nothing of rtctl but `rtctl.contract` and `rtctl_cards`, so it also serves as an example.

    driver       `ComediDriver`, and its part of `rtctl doctor`
    options      the rig file's keys
    card         an open card: its instruction list, its dry run and its safe outputs
    channels     finds each pin's subdevice, range and reference
    calibration  the polynomials between the converters' codes and volts
    lines        the direction of digital lines
    tick         the compiled functions that run in the tick
    library      libcomedi, through ctypes
    quirks       what the kernel's drivers do not report about their cards
"""
