"""Closed-loop records of random plants under unrecorded forces, as another program would save them.

The plant is integrated here, in small steps, so the records owe nothing to rtctl's simulator or to
its fit.
"""

import math
from typing import NamedTuple

import numba
import numpy as np
from scipy import signal

RATE = 2500  # Hz
SECONDS = 16
KINDS = ("drifting load", "force ripple", "constant speed", "speed", "acceleration")
_SUBSTEPS = 40
_ROLL_OFF = 120.0  # rad/s, of the controller
_BANDWIDTH = 500  # Hz, of the excitation
_MAX_LOOP_GAIN_AT_MODE = 0.6
_NO_RIPPLE = (0.0, 1.0)


class Record(NamedTuple):
    excitation: np.ndarray
    force: np.ndarray
    position: np.ndarray
    speed: np.ndarray
    acceleration: np.ndarray


def _binary_sequence(random: np.random.Generator, rows: int, rows_per_bit: int) -> np.ndarray:
    bits = random.choice([-1.0, 1.0], rows // rows_per_bit + 1)
    return np.repeat(bits, rows_per_bit)[:rows]


def excitation(kind: str, random: np.random.Generator, rows: int, rms: float) -> np.ndarray:
    """Returns a force of up to about 500 Hz: "prbs", "chirp", "noise" or "multisine"."""
    if kind == "prbs":
        values = _binary_sequence(random, rows, 3) + _binary_sequence(random, rows, 60)
    elif kind == "chirp":
        time = np.arange(rows) / RATE
        values = signal.chirp(time, 0.5, time[-1], _BANDWIDTH, "logarithmic", phi=-90)
    else:  # the power density falls as 1/f
        period = rows if kind == "noise" else rows // 4
        hertz = np.fft.rfftfreq(period, 1 / RATE)
        amplitudes = (hertz > 0) * (hertz < _BANDWIDTH) / np.sqrt(hertz + 2)
        if kind == "noise":
            amplitudes = amplitudes * random.rayleigh(size=len(hertz))
        phases = random.uniform(0, math.tau, len(hertz))
        values = np.resize(np.fft.irfft(amplitudes * np.exp(1j * phases), period), rows)
    return rms * values / values.std()


def _loop_gain_at_mode(mode: dict, mass: float, kp: float, kd: float) -> float:
    """Returns the magnitude of the open loop at a mode's resonance."""
    omega = mode["frequency"]
    numerator = abs(mode["gain"] * (kp + 1j * kd * omega) / (1 + 1j * omega / _ROLL_OFF))
    return numerator / (2 * mass * mode["damping_ratio"] * omega**2)


def gains(plant: dict, crossover: float) -> tuple[float, float, float]:
    """Returns kp, ki and kd, with the crossover lowered until the modes are gain-stabilised."""
    while True:
        kd = plant["mass"] * crossover
        kp = (plant["damping"] + kd / 4) * crossover
        peaks = [_loop_gain_at_mode(mode, plant["mass"], kp, kd) for mode in plant["modes"]]
        if max(peaks, default=0) < _MAX_LOOP_GAIN_AT_MODE:
            return kp, kp * crossover / 8, kd
        crossover *= 0.8


def record(
    plant: dict,
    pid: tuple[float, float, float],
    injected: np.ndarray,
    load: np.ndarray,
    noise: np.ndarray,
    speed: float = 0.0,
    ripple: tuple[float, float] = _NO_RIPPLE,
) -> Record:
    """Returns the closed loop's signals.

    `noise` is the position sensor's, and `speed` the reference's. `ripple` is the amplitude and
    the pitch of a force that depends on the position.
    """
    mode_keys = ("frequency", "damping_ratio", "gain")
    modes = np.array([[mode[key] for key in mode_keys] for mode in plant["modes"]])
    body_keys = ("mass", "damping", "stiffness", "friction", "coil_time_constant")
    body = tuple(float(plant[key]) for key in body_keys)
    delay = round(plant["delay"] * RATE * _SUBSTEPS)
    rows = _integrate(body, modes.reshape(-1, 3), delay, pid, injected, load, noise, speed, ripple)
    return Record(injected, *rows)


@numba.njit(cache=False)
def _integrate(body, modes, delay, pid, injected, load, noise, reference_speed, ripple):
    """Returns the force, position, speed and acceleration, with shape (4, rows)."""
    mass, damping, stiffness, coulomb, lag = body
    kp, ki, kd = pid
    ripple_amplitude, ripple_pitch = ripple
    step = 1 / (RATE * _SUBSTEPS)
    rows = np.zeros((4, len(injected)))
    modal_positions = np.zeros(len(modes))
    modal_speeds = np.zeros(len(modes))
    x = v = coil_force = acceleration = integral = filtered_error = 0.0
    for row in range(len(injected)):
        position = x + np.sum(modes[:, 2] * modal_positions) + noise[row]
        error = reference_speed * row / RATE - position
        error_rate = _ROLL_OFF * (error - filtered_error)
        filtered_error += error_rate / RATE
        integral += error / RATE
        rows[0, row] = injected[row] + kp * filtered_error + ki * integral + kd * error_rate
        rows[1, row] = position
        rows[2, row] = v + np.sum(modes[:, 2] * modal_speeds)
        rows[3, row] = acceleration
        for substep in range(_SUBSTEPS):
            delayed_row = (row * _SUBSTEPS + substep - delay) // _SUBSTEPS
            command = rows[0, delayed_row] if delayed_row >= 0 else 0.0
            coil_force += (command - coil_force) * (1 - math.exp(-step / lag))
            ripple_force = ripple_amplitude * math.sin(math.tau * x / ripple_pitch)
            force = coil_force + load[row] + ripple_force
            # Friction is the force that would stop the mass in this step, up to its limit.
            stopping_force = force - damping * v - stiffness * x + mass * v / step
            force -= min(max(stopping_force, -coulomb), coulomb)
            acceleration = (force - damping * v - stiffness * x) / mass
            x += step * v + step**2 * acceleration / 2
            v += step * acceleration
            for index in range(len(modes)):
                frequency, damping_ratio, gain = modes[index]
                modal_acceleration = (
                    force / mass
                    - 2 * damping_ratio * frequency * modal_speeds[index]
                    - frequency**2 * modal_positions[index]
                )
                modal_speeds[index] += step * modal_acceleration
                modal_positions[index] += step * modal_speeds[index]
                acceleration += gain * modal_acceleration
    return rows


def _drifting_load(random: np.random.Generator, rows: int) -> np.ndarray:
    """Returns a random walk, filtered at 0.5 Hz, with a standard deviation of 2 to 10 N."""
    walk = np.cumsum(random.normal(size=rows))
    drift = signal.lfilter(*signal.butter(1, 0.5, fs=RATE), walk)
    return drift * random.uniform(2, 10) / drift.std()


def columns(number: int, plant: dict, position_noise: float) -> tuple[dict, dict]:
    """Returns the columns of a case, by title, and the plant that they show."""
    random = np.random.default_rng([27, number])
    kind = KINDS[number % len(KINDS)]
    rows = RATE * SECONDS
    is_travelling = kind in ("force ripple", "constant speed")
    plant = plant | {"damping": plant["damping"] / random.choice([1, 4])}
    if is_travelling:
        plant["stiffness"] = 0.0
    excitation_kind = random.choice(["prbs", "chirp", "noise", "multisine"])
    injected = excitation(excitation_kind, random, rows, rms=5.0)
    pid = gains(plant, random.uniform(20, 50))
    noise = random.normal(0, position_noise, rows)
    load = _drifting_load(random, rows)
    if kind == "force ripple" or (kind in ("speed", "acceleration") and random.random() < 0.5):
        load = np.zeros(rows)

    speed = 0.0
    if is_travelling:  # fast enough never to reverse
        at_standstill = record(plant | {"friction": 0}, pid, injected, load, noise)
        speed = 1.3 * np.abs(at_standstill.speed).max()
    ripple = _NO_RIPPLE
    if kind == "force ripple":
        amplitude = random.uniform(1, 6)
        ripple = (amplitude, speed / random.uniform(3, 30))
    signals = record(plant, pid, injected, load, noise, speed, ripple)

    table = {"t [s]": np.arange(rows) / RATE, "d [N]": signals.excitation, "u [N]": signals.force}
    if kind == "speed":
        table["y [m/s]"] = signals.speed + random.normal(0, 0.01 * signals.speed.std(), rows)
    elif kind == "acceleration":
        gravity = random.choice([0, 9.81])
        sensor_error = random.normal(gravity, 0.01 * signals.acceleration.std(), rows)
        table["y [m/s^2]"] = signals.acceleration + sensor_error
    else:
        table["y [m]"] = signals.position
    return table, plant
