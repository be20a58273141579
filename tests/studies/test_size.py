import re

import pytest

from tests.support import CONFIGS

STEPPED = "{type: stepped_sine, start: 1 Hz, end: 2 Hz, steps: 2, periods: 10, amplitude: 0.1 V}"


@pytest.fixture
def refused(cli, tmp_path):
    """The runs and the ticks that a study is refused for. The experiment has 3 s, and 4.5 s of
    transfer.
    """

    def size(command, keys, most):
        (tmp_path / "s.yaml").write_text(f"experiment: {CONFIGS / 'step.yaml'}\n{keys}")
        done = cli(command, "s.yaml", "-o", "out.yaml", "--workers", 1, "--max-runs", most)
        assert done.status == 2
        return [
            int(n.replace(",", ""))
            for n in re.search(r"([\d,]+) runs of ([\d,]+) ticks", done.err).groups()
        ]

    return size


@pytest.mark.parametrize(
    ("keys", "runs", "ticks"),
    [
        ("grid: {duration: [3 s, 1000 s]}", 2, 5000 * (7.5 + 1004.5)),
        ("grid: {duration: [1000 s]}", 1, 5000 * 1004.5),
        ("grid: {rate: [5 kHz, 1 MHz]}", 2, 7.5 * 1_005_000),
        ("set: {rate: 100 kHz}\ngrid: {rig.transfer.settle: [1 s, 50 s]}", 2, 1e5 * (7.5 + 56.5)),
        ("set: {rate: 100 kHz, rig.transfer.park: 50 s}", 1, 1e5 * 56),
        ("grid: {duration: [3 s, 100 s], rate: [5 kHz, 50 kHz]}", 4, (7.5 + 104.5) * 55_000),
        ("grid: {duration: [3 s, 500 s]}\nvary: {mass: 10 %}", 4, 2 * 5000 * (7.5 + 504.5)),
    ],
)
def test_a_sweep_counts_each_runs_own_length(refused, keys, runs, ticks):
    assert refused("sweep", keys, most=4) == [runs, ticks]


def test_a_large_grid_of_lengths_is_never_counted_short(refused):
    keys = (
        "grid: {duration: {from: 100 s, to: 4000 s, "
        "steps: 40}, rate: {from: 1 kHz, to: 40 kHz, steps: 40}}"
    )
    exact = 40 * 2054.5 * 40 * 20_500
    assert exact <= refused("sweep", keys, most=1600)[1] <= 1.1 * exact


def test_a_grid_may_shorten_a_long_experiment(cli, tmp_path):
    keys = "set: {duration: 20 days}\ngrid: {duration: [3 s, 4 s]}"
    (tmp_path / "s.yaml").write_text(f"experiment: {CONFIGS / 'step.yaml'}\n{keys}")
    assert cli("sweep", "s.yaml", "--workers", 1, "--max-runs", 2, "--json").json["completed"] == 2


def test_tuning_counts_the_transfer_and_the_corners_that_it_checks(refused):
    keys = "set: {rate: 100 kHz, rig.transfer.settle: 50 s}\nrandom: 1\n"
    keys += "vary: {mass: 5 %, damping: 5 %, resistance: 5 %}\n"
    keys += "tune: {gains: {controller.kp: [100, 500]}, generations: 1, checks: 1}"
    assert refused("tune", keys, most=30) == [12 + 2 * 9, 30 * 1e5 * 56.5]


def test_tuning_counts_a_gain_that_sets_the_duration(refused):
    keys = f"set: {{duration: null, feedforward: {STEPPED}}}\n"
    keys += "tune: {gains: {feedforward.start: [10 mHz, 1 Hz]}, generations: 1, checks: 1}"
    runs, ticks = refused("tune", keys, most=20)
    assert ticks > runs * 5000 * 1000
