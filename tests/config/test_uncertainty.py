import math

import pytest

import rtctl
from rtctl.config.loading import Portable, load_rig, read_rig
from rtctl.identification.saved_rig import write_rig
from rtctl.model.mistakes import Mistake
from tests.refusals import at
from tests.support import CONFIGS

RIGS = CONFIGS / "rigs"
MODE = {"frequency": "140 Hz", "damping_ratio": "2 %", "gain": "-1"}


def test_a_saved_rig_keeps_its_uncertainty_until_the_next_one_replaces_it(tmp_path):
    first, second = tmp_path / "first.yaml", tmp_path / "second.yaml"
    deviations = {"mass": "2 g", "delay": "0.1 ms", "modes": [{"frequency": "1 Hz"}]}
    write_rig(read_rig(RIGS / "sim.yaml"), "", {"modes": [MODE]}, 5000, [], first, deviations)
    rig = Portable.of(rtctl.load(CONFIGS / "step.yaml", first)).load().rig
    expected = {("mass",): 0.002, ("delay",): 1e-4, ("modes", 0, "frequency"): 2 * math.pi}
    assert dict(rig.axis().uncertainty.deviations(5000)) == pytest.approx(expected)
    assert not load_rig(first, 5000, ["plant.modes=[]"]).axis().uncertainty.modes
    write_rig(read_rig(first), "", {"modes": []}, 5000, [], second)
    assert "uncertainty" not in second.read_text()


def test_each_axis_has_its_own_in_its_own_units(tmp_path):
    write_rig(
        read_rig(RIGS / "xy.yaml"), "y", {}, 5000, [], tmp_path / "xy.yaml", {"friction": "5 mN"}
    )
    rig = Portable.of(rtctl.load(CONFIGS / "xy_circle.yaml", tmp_path / "xy.yaml")).load().rig
    assert (rig.axis("x").uncertainty.friction, rig.axis("y").uncertainty.friction) == (None, 0.005)
    motor = load_rig(RIGS / "motor.yaml", 5000, ["uncertainty={inertia: 2 g cm^2}"])
    assert motor.axis().uncertainty.inertia == pytest.approx(2e-7)


@pytest.mark.parametrize(
    ("rig", "keys", "expected"),
    [
        ("sim", "{mass: -1}", at("uncertainty.mass", Mistake.OUT_OF_RANGE)),
        ("sim", "{mas: 1}", at("uncertainty.mas", Mistake.UNKNOWN_KEY, '"mass"')),
        ("sim", "{modes: [{gain: 1}]}", at("uncertainty.modes", 1, 0)),
        ("motor", "{mass: 1}", at("uncertainty.mass", Mistake.MISPLACED_KEY, "inertia")),
    ],
)
def test_an_uncertainty_that_does_not_fit_its_plant_is_refused(rig, keys, expected):
    with expected.raised():
        load_rig(RIGS / f"{rig}.yaml", 5000, [f"uncertainty={keys}"])
