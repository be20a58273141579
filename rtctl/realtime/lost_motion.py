"""The part of the response guard that detects a standstill under a periodic output.

The load estimate of `response` misses a fast wave, which it smooths away, and a small one, which
friction might explain. So this module compares, cycle by cycle, the output's swing U with the
position's swing Y, both from peak to peak. Z is `impedance` at the cycle's period, and N is
`_MOTION_LOSS_FACTOR`. Two kinds of cycle count:

- The axis has stopped. It followed a wave of this period with the swings U0 and Y0, and now
      Y / U < (Y0 / U0) / N    and    Y / U < (1 / Z) / N.
- The axis has never moved. The second inequality holds with Y taken over the whole run.

In both, the wave must be too large for friction to hold the axis. This catches the loss of the
amplifier, of the sensor or of the axis's freedom under a steady wave, at any frequency. It misses
a fault under an output that is not periodic, or under a wave of a period not followed before.
"""

import math

from rtctl.contract import Phase, Sample, helper
from rtctl.jit.compiler import cold_helper
from rtctl.realtime.cycles import PERIOD_TOLERANCE_TICKS, detect_peak, take_width, widen
from rtctl.realtime.limits import Limits, WaveTracker, impedance

# All these values are empirical.
_SMALLEST_WAVE = 0.004  # of the output's range, from peak to peak
_HYSTERESIS = 0.4  # of the last swing, so that noise on a wave makes no further peaks
_PERIOD_TOLERANCE = 0.03  # of a period: too close for an antiresonance to lie between two waves
_PERIOD_RATIO = 2.0  # a cycle this many times longer or shorter belongs to another wave
_CLEAR_MOTION = 0.01  # of the travel, from peak to peak: more than presliding displacement
_STEADY_MOTION = 0.95  # of the previous cycle's: a decaying motion says nothing about friction
_MOTION_LOSS_FACTOR = 20.0  # times less motion than before, and than the model gives
# The load estimate sees a slower wave, and a long cycle may be only a pause between two spikes.
_LONGEST_FAST_PERIOD = 0.1  # s
_FORGETTING_FACTOR = 0.9  # on the time counted, for each cycle that shows no fault
_BREAKAWAY_FACTOR = 2.5  # times the swing that kept an axis moving, which is enough to start it


@helper
def time_without_motion(limits: Limits, wave: WaveTracker, sample: Sample) -> float:
    """Returns the seconds for which the axis has stood still under a wave that should move it."""
    wave.elapsed += sample.dt
    widen(wave.position, sample.position)
    if sample.tick == 0:
        take_width(wave.whole_run)  # a new record's range holds 0, which is no reading
    widen(wave.whole_run, sample.position)

    hysteresis = _SMALLEST_WAVE * (limits.output_max - limits.output_min)
    if wave.elapsed < _PERIOD_RATIO * wave.period:
        hysteresis = max(hysteresis, _HYSTERESIS * wave.peaks.swing)
    if detect_peak(wave.peaks, sample.output, hysteresis) and wave.peaks.rising:
        _judge_cycle(limits, wave, sample)
    return max(wave.time_stopped, wave.time_never_moved)


@cold_helper
def _judge_cycle(limits: Limits, wave: WaveTracker, sample: Sample) -> None:
    """Judges the cycle that has just ended, and begins the next."""
    period = wave.elapsed
    swing = wave.peaks.swing
    motion = take_width(wave.position)
    in_experiment = sample.phase == Phase.EXPERIMENT
    is_regular = _periods_match(period, wave.period, sample.period) and in_experiment
    is_steady = motion >= _STEADY_MOTION * wave.motion
    _count_never_moved(limits, wave, period, swing)
    wave.elapsed = 0.0
    wave.period = period
    wave.motion = motion

    if is_regular and is_steady and motion > _CLEAR_MOTION * limits.travel:
        wave.followed_period = period
        wave.followed_swing = swing
        wave.followed_motion = motion

    is_same_wave = is_regular and _periods_match(period, wave.followed_period, sample.period)
    less_than_before = (
        _MOTION_LOSS_FACTOR * motion * wave.followed_swing < wave.followed_motion * swing
    )
    less_than_model = _MOTION_LOSS_FACTOR * impedance(limits, period) * motion < swing
    if is_same_wave and less_than_before and less_than_model:
        _count_stopped(limits, wave, period, swing)
    else:
        wave.time_stopped = 0.0
        take_width(wave.troughs)


@helper
def _periods_match(period: float, other_period: float, tick_period: float) -> bool:
    tolerance = _PERIOD_TOLERANCE * period + PERIOD_TOLERANCE_TICKS * tick_period
    return abs(period - other_period) <= tolerance


@helper
def _force_swing(limits: Limits, period: float, swing: float) -> float:
    """Returns what the actuator's lag μ leaves of the output's swing: swing / |μ jω + 1|."""
    omega_lag = 2.0 * math.pi / period * limits.lags
    return swing / math.sqrt(1.0 + omega_lag * omega_lag)


@helper
def _count_never_moved(limits: Limits, wave: WaveTracker, period: float, swing: float) -> None:
    """Counts a fast cycle that should have moved an axis which has not moved since the start.

    An antiresonance cannot excuse that, since there the axis moves while the wave sets in.
    """
    # A motion of half the sensor's resolution may not show.
    motion = max(wave.whole_run.highest - wave.whole_run.lowest, 0.5 * limits.sensor_step)
    longest_period = min(_PERIOD_RATIO * wave.period, _LONGEST_FAST_PERIOD)
    is_fast_wave = wave.period / _PERIOD_RATIO < period < longest_period
    if _MOTION_LOSS_FACTOR * impedance(limits, period) * motion >= swing:
        wave.time_never_moved *= _FORGETTING_FACTOR
    elif is_fast_wave and _force_swing(limits, period, swing) > 2.0 * limits.friction:
        wave.time_never_moved += period


@helper
def _count_stopped(limits: Limits, wave: WaveTracker, period: float, swing: float) -> None:
    """Counts a cycle of standstill, unless friction could be what holds the axis.

    Friction holds a force that swings by up to twice its value. A drift of the wave adds to that
    swing.
    """
    widen(wave.troughs, wave.peaks.last_peak)
    drift = wave.troughs.highest - wave.troughs.lowest
    exceeds_friction = _force_swing(limits, period, swing) + drift > 2.0 * limits.friction
    if exceeds_friction or swing + drift > _BREAKAWAY_FACTOR * wave.followed_swing:
        wave.time_stopped += period
