"""Time per simulated tick, beside python-control on the same closed loop."""

import rtctl
from benchmarks.common import CHIRP, interleave, ratios, report, seconds
from tests.reference_loop import respond


def main() -> None:
    experiment = rtctl.load(CHIRP)
    signals = rtctl.simulate(experiment).signals
    part = slice(15_000, 45_000)
    disturbance, noise = signals["disturbance"][part], (signals["position"] - signals["true_position"])[part]
    rounds = interleave(
        {
            "rtctl": lambda: 1e9 * seconds(lambda: rtctl.simulate(experiment)) / len(signals["tick"]),
            "python-control": lambda: 1e9 * seconds(lambda: respond(disturbance, noise)) / len(noise),
        },
        rounds=9,
    )
    for name, values in rounds.items():
        report(name, values, " ns")
    report("python-control / rtctl", ratios(rounds["python-control"], rounds["rtctl"]), at_least=100)
