"""Peak detection for the guards, one sample at a time and in constant memory.

The detector has hysteresis h. While the signal x rises, it keeps the maximum so far, and declares
that a peak once x < maximum - h. While x falls, it does the same for the minimum. So a peak is
found late, and a swing of h or less is not found at all. The guards count a *cycle* from one
detected trough to the next, and call a peak-to-peak amplitude a *swing*.
"""

import math

from rtctl.contract import Record, helper

# A command's slope is a difference quotient, so it wobbles with floating-point rounding. A change
# of slope counts as rounding if it is below the sum of these two parts. Both are empirical.
_VALUE_ROUNDING = 1e-14  # times |value| / dt
_TIME_ROUNDING = 1e-5  # times |slope|

# Measured periods are whole numbers of ticks, so those of one wave may differ by a tick.
PERIOD_TOLERANCE_TICKS = 1.5


class Peaks(Record):
    """The state of a peak detector with hysteresis, in the signal's unit."""

    rising: int  # 1 while it looks for a peak, 0 while it looks for a trough
    extreme: float  # the maximum or the minimum since the last detection
    last_peak: float  # the last peak or trough
    swing: float  # the distance between the last peak and the last trough


class Range(Record):
    """The minimum and the maximum of a signal since `take_width` last emptied it."""

    lowest: float
    highest: float


class Command(Record):
    """A signal without noise, such as a reference. It *turns* wherever its slope has a peak.

    So a sine turns twice a period, and a step or a move twice in all. A constant or a ramp never
    does. The oscillation guard excuses a cycle in which a command turned.
    """

    value: float
    previous: float  # the value of the previous step
    slope: Peaks
    turns: float  # the count since the run began


@helper
def detect_peak(peaks: Peaks, value: float, hysteresis: float) -> bool:
    """Returns whether `value` has just retreated from a peak or a trough by over `hysteresis`."""
    progress = value - peaks.extreme if peaks.rising else peaks.extreme - value
    if progress > 0.0:
        peaks.extreme = value
    if progress >= -hysteresis:
        return False
    peaks.swing = abs(peaks.extreme - peaks.last_peak)
    peaks.last_peak = peaks.extreme
    peaks.extreme = value
    peaks.rising = 1 - peaks.rising
    return True


@helper
def widen(interval: Range, value: float) -> None:
    """Extends the range so that it includes `value`."""
    interval.lowest = min(interval.lowest, value)
    interval.highest = max(interval.highest, value)


@helper
def take_width(interval: Range) -> float:
    """Returns the width of the range, and empties it."""
    width = interval.highest - interval.lowest
    interval.lowest = math.inf
    interval.highest = -math.inf
    return width


@helper
def count_turns(command: Command, dt: float) -> None:
    """Updates `command.turns`. The caller has put this step's value into `command.value`."""
    per_second = 1.0 / dt
    slope = (command.value - command.previous) * per_second
    command.previous = command.value
    rounding = _VALUE_ROUNDING * abs(command.value) * per_second + _TIME_ROUNDING * abs(slope)
    if detect_peak(command.slope, slope, rounding):
        command.turns += 1.0
