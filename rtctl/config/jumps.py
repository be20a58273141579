"""Finds the jumps in a `table` signal that its author is unlikely to mean: at a repeat, and where an angle wraps."""

import math

import numpy as np

from rtctl.config.document import Document
from rtctl.kernels.signals.table import TableSignal, Values
from rtctl.model.keys import Key

_ROUNDING = 1e-3  # of the rows' range: the last row of a closed path may miss the first by so much
_ALLOW = 'give "allow_jumps: true" if that is meant'


def refuse_jumps(table: TableSignal, unit: str, tick: float, document: Document, key: Key) -> None:
    """`tick` is in s."""
    values = table.matrix[:, 0]
    if table.allow_jumps or len(values) < 2:
        return
    if unit in ("m", "rad") and table.unwrap is None and (modulus := _modulus(values, unit)):
        sample = np.argmax(np.abs(np.diff(values)) > modulus / 2) + 2
        turn = f"{math.degrees(modulus):.6g} deg" if unit == "rad" else f"{modulus:.6g} m"
        finding = f"wraps around at sample {sample}, and would jump by {turn}"
        raise document.error(key, f'{finding}: give "unwrap: {turn}" to go on instead, or {_ALLOW}')
    if table.repeat:
        jump = abs(table.scale * _jump_at_repeat(table, table.repeat, tick))
        if jump:
            size = f"{jump:.4g} {unit}".strip()
            finding = f"would make it jump by {size}, back to the first row"
            raise document.error(
                (*key, "repeat"), f"{finding}: end the rows with the first value, or {_ALLOW}"
            )


def _jump_at_repeat(table: TableSignal, repeat: float, tick: float) -> float:
    """Returns 0 for one that is hardly more than the table moves in a tick anyway."""
    time = table.row_times
    values = table.matrix[:, 0]
    rises = np.abs(np.diff(values))
    if table.interpolation == "hold":
        last = values[max(int(np.searchsorted(time, repeat - tick / 2)) - 1, 0)]
        usual = rises.max()
    else:
        last = np.interp(repeat, time, values)
        usual = np.max(rises * np.minimum(tick / np.diff(time), 1))
    jump = float(last - values[0])
    return jump if abs(jump) > max(2 * usual, _ROUNDING * np.ptp(values)) else 0.0


def _modulus(values: Values, unit: str) -> float | None:
    """Of an angle that is kept within one turn, or of a counter that overflows. None if the values do not wrap."""
    from rtctl.analysis.wrap_around import find_wrap_modulus  # few experiments need it

    if unit == "rad" and np.ptp(values) <= math.tau * (1 + _ROUNDING):
        # A few rows are enough here: taken the short way round, the leap is no larger than the other steps.
        steps = np.diff(values)
        leaps = np.abs(steps) > math.pi * (1 + _ROUNDING)
        if leaps.any() and not leaps.all():
            short_way = math.tau - np.abs(steps[leaps])
            if short_way.min() <= 2 * np.abs(steps[~leaps]).max() > 0:
                return math.tau
    return find_wrap_modulus(values)
