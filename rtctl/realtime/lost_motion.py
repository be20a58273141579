"""Has a periodic output stopped moving the axis?

The load estimate of `response` is blind to a fast wave, which it smooths away, and to a small one, which friction
might explain. But an axis that has followed a wave, and now stands still under the same wave or a larger one, has
lost its amplifier, its sensor or its freedom. So has one that has never moved at all, under a wave that should.
"""

import math

from rtctl.contract import Phase, Sample, helper
from rtctl.jit.compiler import side_path
from rtctl.realtime.cycles import passed_peak, take_width, widen
from rtctl.realtime.limits import Following, Limits, impedance

# These are empirical.
_SMALLEST_WAVE = 0.004  # of the output's range, from peak to peak
_HYSTERESIS = 0.4  # of the last swing
_SAME_PERIOD = 0.03  # close enough for no antiresonance to lie between the two
_CLEAR_MOTION = 0.01  # of the travel, from peak to peak: more than friction's own elasticity gives
_STEADY = 0.95  # of the motion in the cycle before: an axis that is ringing down says nothing about its friction
_LOST = 20.0  # times less motion than before, and than the model gives
_FAST_WAVE = 0.1  # s: the load estimate sees a slower one, and a long cycle may be only a pause between two spikes
_FADING = 0.9  # of the time without motion, for each cycle that shows nothing
_BREAKAWAY = 2.5  # times the swing that kept an axis moving, which is surely enough to start it


@helper
def time_without_motion(limits: Limits, following: Following, sample: Sample) -> float:
    """Returns how long the axis has stood still under a wave that should move it."""
    following.elapsed += sample.dt
    widen(following.position, sample.position)
    if sample.tick == 0:
        take_width(following.whole_run)
    widen(following.whole_run, sample.position)
    hysteresis = _SMALLEST_WAVE * (limits.output_max - limits.output_min)
    if following.elapsed < 2.0 * following.period:
        hysteresis = max(hysteresis, _HYSTERESIS * following.peaks.swing)
    if passed_peak(following.peaks, sample.output, hysteresis) and following.peaks.rising:
        _end_cycle(limits, following, sample)
    return max(following.time_lost, following.time_unmoved)


@helper
def _same(period: float, other: float, tick: float) -> bool:
    return abs(period - other) <= _SAME_PERIOD * period + 1.5 * tick


@side_path
def _end_cycle(limits: Limits, following: Following, sample: Sample) -> None:
    period = following.elapsed
    swing = following.peaks.swing
    motion = take_width(following.position)
    regular = _same(period, following.period, sample.period) and sample.phase == Phase.EXPERIMENT
    steady = motion >= _STEADY * following.motion
    _check_first_motion(limits, following, period, swing)
    following.elapsed = 0.0
    following.period = period
    following.motion = motion

    if regular and steady and motion > _CLEAR_MOTION * limits.travel:
        following.followed_period = period
        following.followed_swing = swing
        following.followed_motion = motion

    same_wave = regular and _same(period, following.followed_period, sample.period)
    still = _LOST * motion * following.followed_swing < following.followed_motion * swing
    if same_wave and still and _LOST * impedance(limits, period) * motion < swing:
        _note_standstill(limits, following, period, swing)
    else:
        following.time_lost = 0.0
        take_width(following.troughs)


@helper
def _after_lags(limits: Limits, period: float, swing: float) -> float:
    lag = 2.0 * math.pi / period * limits.lags
    return swing / math.sqrt(1.0 + lag * lag)


@helper
def _check_first_motion(limits: Limits, following: Following, period: float, swing: float) -> None:
    """An antiresonance cannot excuse this: there the axis moves as the wave sets in."""
    motion = max(following.whole_run.highest - following.whole_run.lowest, 0.5 * limits.sensor_step)
    is_a_wave = 0.5 * following.period < period < min(2.0 * following.period, _FAST_WAVE)
    if _LOST * impedance(limits, period) * motion >= swing:
        following.time_unmoved *= _FADING
    elif is_a_wave and _after_lags(limits, period, swing) > 2.0 * limits.friction:
        following.time_unmoved += period


@helper
def _note_standstill(limits: Limits, following: Following, period: float, swing: float) -> None:
    """It counts once friction cannot be what holds the axis. The wave's drift adds to its swing."""
    widen(following.troughs, following.peaks.last_peak)
    drift = following.troughs.highest - following.troughs.lowest
    force = _after_lags(limits, period, swing) + drift
    if force > 2.0 * limits.friction or swing + drift > _BREAKAWAY * following.followed_swing:
        following.time_lost += period
