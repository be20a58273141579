import control
import numpy as np
import pytest
from scipy import stats

from rtctl.contract import Plant, Sample, Setup
from rtctl.simulation.converters import normal_quantile
from rtctl.simulation.options import SimOptions
from rtctl_sim.driver import SimDriver
from tests.reference_loop import continuous_plant
from tests.support import T, faults, simulated

FLOATING = {"gravity": 0, "stroke": (-1, 1)}
K = 17.16 / (5.23 * 80.49)


def respond(volts, plant, **options):
    """True and measured positions, from the lower stop."""
    driver = SimDriver(
        SimOptions(**options), Setup(1 / T, Plant(preset="paper", **plant), (-10, 10), 0, 0)
    )
    port, signals, sample = driver.open(), driver.signals_type(), Sample()
    positions = np.empty((2, len(volts)))
    for sample.tick, sample.output in enumerate(volts):
        port.read(port.state, signals, sample)
        port.write(port.state, signals, sample)
        positions[:, sample.tick] = signals.true_position, sample.position
    return positions - driver.setup.plant.stroke[0]


def test_the_default_plant_has_the_papers_constants():
    assert (
        Plant(preset="paper").K,
        Plant(preset="paper").tau,
        Plant(preset="paper").hold,
    ) == pytest.approx((0.04076, 6.684e-3, 1.609), rel=3e-4)


@pytest.mark.parametrize("quarters", [0, 4, 20, 5])
def test_linear_part_is_an_exact_zero_order_hold(quarters):
    volts = np.random.default_rng(0).uniform(0, 3, 400)
    true, _ = respond(volts, FLOATING | {"delay": f"{quarters / 4} samples"})
    fine = np.r_[np.zeros(quarters), np.repeat(volts, 4)][:1600]
    expected = control.forced_response(control.c2d(continuous_plant(), T / 4), U=fine).outputs[::4]
    np.testing.assert_allclose(true, expected, atol=1e-13)


def test_gravity_and_end_stops():
    true, _ = respond(np.r_[np.full(500, 1.5), np.full(2500, 4.0), np.zeros(2500)], {})
    assert not true[:500].any()
    assert true.max() == true[2999] == 0.018
    assert (true[3600] - true[3500]) / (100 * T) == pytest.approx(-0.538 * 9.81 / 80.49, rel=1e-4)
    assert true.min() == true[-1] == 0


def test_coulomb_friction_sticks_slides_and_stops():
    breakaway = 1 / (17.16 / 5.23)
    volts = np.r_[np.full(500, 0.98 * breakaway), np.full(1000, 1.0), np.zeros(1000)]
    true, _ = respond(volts, FLOATING | {"friction": 1})
    assert not true[:500].any()
    assert (true[1499] - true[1399]) / (100 * T) == pytest.approx(K * (1 - breakaway), rel=1e-4)
    assert true[-500] == true[-1] > 0


def test_noise_is_gaussian_white_and_seeded():
    first, again, other = (respond(np.zeros(10000), {}, seed=seed)[1] for seed in (1, 1, 2))
    assert stats.kstest(first, stats.norm(0, 4e-6).cdf).pvalue > 0.01
    assert abs(np.corrcoef(first[1:], first[:-1])[0, 1]) < 0.04
    assert abs(np.corrcoef(first, other)[0, 1]) < 0.04
    assert (first == again).all()


def test_the_noises_quantiles_match_scipy_far_into_the_tails():
    shares = np.r_[np.geomspace(2.0**-53, 0.4, 200), 1 - np.geomspace(2.0**-53, 0.4, 200)]
    np.testing.assert_allclose(
        [normal_quantile(share) for share in shares], stats.norm.ppf(shares), rtol=1.2e-9
    )


def test_converters_quantise():
    true, measured = respond(
        np.full(1000, 1.1), {"gravity": 0}, noise=0, sensor_resolution=1e-5, output_resolution=0.5
    )
    np.testing.assert_allclose(measured, np.round(true, 5), atol=1e-15)
    assert (true[-1] - true[-101]) / (100 * T) == pytest.approx(K * 1.0, rel=1e-4)


def test_true_plant_changes_only_the_keys_it_gives():
    true, _ = respond(
        np.ones(1000), FLOATING | {"resistance": 10.46}, true_plant={"damping": 160.98}
    )
    assert (true[-1] - true[-101]) / (100 * T) == pytest.approx(K / 4, rel=1e-4)


def test_a_measured_hold_voltage_is_the_simulated_weight():
    true, _ = respond(np.full(1000, 3.0), {"hold_voltage": 2.0})
    assert (true[-1] - true[-101]) / (100 * T) == pytest.approx(K * 1.0, rel=1e-4)


def after_a_fault(fault):
    """Returns the reading and the true position from 1 s to 1.1 s, from where the fault began."""
    signals = simulated("sine_pid", "duration=2 s", "rig.driver.noise=1 um", faults(fault)).signals
    first = np.searchsorted(signals["time"], 1.0)
    return (
        signals[name][first : first + 501] - signals["true_position"][first]
        for name in ("position", "true_position")
    )


def test_a_stuck_sensor_keeps_its_noise_and_drifts_while_the_carriage_moves():
    reading, true = after_a_fault("{type: sensor_stuck, at: 1 s, size: 2 mm}")
    drift = 2e-3 * np.linspace(0, 0.1, 501)
    assert (
        np.sqrt(np.mean((reading - drift) ** 2)) == pytest.approx(1e-6, rel=0.15)
        and np.ptp(true) > 5e-4
    )


def test_a_reversed_sensor_mirrors_the_motion_without_a_jump():
    reading, true = after_a_fault("{type: sensor_reversed, at: 1 s}")
    assert np.abs(reading + true).max() < 5e-6 and np.ptp(true) > 2e-4


def test_a_jammed_carriage_stands_still_until_it_is_freed():
    _, true = after_a_fault("{type: jammed, at: 1 s, duration: 50 ms}")
    assert not true[:250].any() and abs(true[-1]) > 1e-4
