"""Makes closed-loop records of random plants under forces that are not recorded, as another program would save them.

The plant is integrated here, in small steps, so the records owe nothing to rtctl's simulator or to its fit.
"""

import math
from typing import NamedTuple

import numba
import numpy as np
from scipy import signal

RATE = 2500
SECONDS = 16
KINDS = ("drifting load", "force ripple", "constant speed", "speed", "acceleration")
_SUBSTEPS = 40
_ROLL_OFF = 120.0  # rad/s, of the controller


class Record(NamedTuple):
    excitation: np.ndarray
    force: np.ndarray
    position: np.ndarray
    speed: np.ndarray
    acceleration: np.ndarray


def excitation(kind: str, random: np.random.Generator, rows: int, rms: float) -> np.ndarray:
    """Up to about 500 Hz."""
    if kind == "prbs":
        values = np.repeat(random.choice([-1.0, 1.0], rows // 3 + 1), 3)[:rows]
        values += np.repeat(random.choice([-1.0, 1.0], rows // 60 + 1), 60)[:rows]
    elif kind == "chirp":
        time = np.arange(rows) / RATE
        values = signal.chirp(time, 0.5, time[-1], 500, "logarithmic", phi=-90)
    else:  # noise or a multisine, whose density falls as 1/f
        period = rows if kind == "noise" else rows // 4
        hertz = np.fft.rfftfreq(period, 1 / RATE)
        sizes = (hertz > 0) * (hertz < 500) / np.sqrt(hertz + 2)
        if kind == "noise":
            sizes = sizes * random.rayleigh(size=len(hertz))
        values = np.resize(
            np.fft.irfft(sizes * np.exp(1j * random.uniform(0, math.tau, len(hertz))), period), rows
        )
    return rms * values / values.std()


def gains(plant: dict, crossover: float) -> tuple[float, float, float]:
    """Of a PID that is soft enough to leave the modes alone."""
    while True:
        kd = plant["mass"] * crossover
        kp = (plant["damping"] + kd / 4) * crossover
        peaks = [
            abs(
                mode["gain"]
                * (kp + 1j * kd * mode["frequency"])
                / (1 + 1j * mode["frequency"] / _ROLL_OFF)
            )
            / (2 * plant["mass"] * mode["damping_ratio"] * mode["frequency"] ** 2)
            for mode in plant["modes"]
        ]
        if max(peaks, default=0) < 0.6:
            return kp, kp * crossover / 8, kd
        crossover *= 0.8


def record(
    plant: dict,
    pid: tuple[float, float, float],
    injected: np.ndarray,
    load: np.ndarray,
    noise: np.ndarray,
    speed: float = 0.0,
    ripple: tuple[float, float] = (0.0, 1.0),
) -> Record:
    """`speed` is the reference's. `ripple` is a force's amplitude and its pitch. `noise` is the position sensor's."""
    modes = np.array(
        [[mode[key] for key in ("frequency", "damping_ratio", "gain")] for mode in plant["modes"]]
    )
    body = tuple(
        float(plant[key])
        for key in ("mass", "damping", "stiffness", "friction", "coil_time_constant")
    )
    delay = round(plant["delay"] * RATE * _SUBSTEPS)
    rows = _integrate(body, modes.reshape(-1, 3), delay, pid, injected, load, noise, speed, ripple)
    return Record(injected, *rows)


@numba.njit(cache=False)
def _integrate(body, modes, delay, pid, injected, load, noise, reference_speed, ripple):
    mass, damping, stiffness, coulomb, lag = body
    kp, ki, kd = pid
    step = 1 / (RATE * _SUBSTEPS)
    rows = np.zeros((4, len(injected)))
    bends = np.zeros(len(modes))
    swings = np.zeros(len(modes))
    x = v = coil = acceleration = integral = smoothed = 0.0
    for row in range(len(injected)):
        position = x + np.sum(modes[:, 2] * bends) + noise[row]
        error = reference_speed * row / RATE - position
        rate_of_error = _ROLL_OFF * (error - smoothed)
        smoothed += rate_of_error / RATE
        integral += error / RATE
        rows[0, row] = injected[row] + kp * smoothed + ki * integral + kd * rate_of_error
        rows[1, row] = position
        rows[2, row] = v + np.sum(modes[:, 2] * swings)
        rows[3, row] = acceleration
        for substep in range(_SUBSTEPS):
            late = (row * _SUBSTEPS + substep - delay) // _SUBSTEPS
            command = rows[0, late] if late >= 0 else 0.0
            coil += (command - coil) * (1 - math.exp(-step / lag))
            force = coil + load[row] + ripple[0] * math.sin(math.tau * x / ripple[1])
            stopping = force - damping * v - stiffness * x + mass * v / step
            force -= min(max(stopping, -coulomb), coulomb)
            acceleration = (force - damping * v - stiffness * x) / mass
            x += step * v + step**2 * acceleration / 2
            v += step * acceleration
            for index in range(len(modes)):
                frequency, ratio, gain = modes[index]
                swinging = (
                    force / mass
                    - 2 * ratio * frequency * swings[index]
                    - frequency**2 * bends[index]
                )
                swings[index] += step * swinging
                bends[index] += step * swings[index]
                acceleration += gain * swinging
    return rows


def columns(number: int, plant: dict, position_noise: float) -> tuple[dict, dict]:
    """The columns of case `number`, by title, and the plant that they show."""
    random = np.random.default_rng([27, number])
    kind = KINDS[number % len(KINDS)]
    rows = RATE * SECONDS
    moving = kind in ("force ripple", "constant speed")
    plant = plant | {"damping": plant["damping"] / random.choice([1, 4])}
    if moving:
        plant["stiffness"] = 0.0
    injected = excitation(
        random.choice(["prbs", "chirp", "noise", "multisine"]), random, rows, rms=5.0
    )
    pid = gains(plant, random.uniform(20, 50))
    noise = random.normal(0, position_noise, rows)
    drift = np.cumsum(random.normal(size=rows))
    drift = signal.lfilter(*signal.butter(1, 0.5, fs=RATE), drift)
    load = drift * random.uniform(2, 10) / drift.std()
    if kind == "force ripple" or (kind in ("speed", "acceleration") and random.random() < 0.5):
        load = np.zeros(rows)
    speed, ripple = 0.0, (0.0, 1.0)
    if moving:  # fast enough never to reverse
        speed = (
            1.3 * np.abs(record(plant | {"friction": 0}, pid, injected, load, noise).speed).max()
        )
    if kind == "force ripple":
        ripple = random.uniform(1, 6), speed / random.uniform(3, 30)
    made = record(plant, pid, injected, load, noise, speed, ripple)
    titles = {"t [s]": np.arange(rows) / RATE, "d [N]": made.excitation, "u [N]": made.force}
    if kind == "speed":
        titles["y [m/s]"] = made.speed + random.normal(0, 0.01 * made.speed.std(), rows)
    elif kind == "acceleration":
        gravity = random.choice([0, 9.81])
        titles["y [m/s^2]"] = made.acceleration + random.normal(
            gravity, 0.01 * made.acceleration.std(), rows
        )
    else:
        titles["y [m]"] = made.position
    return titles, plant
