from pathlib import Path

import numpy as np
import pytest

import rtctl
from tests.support import CONFIGS

HERTZ = np.geomspace(0.5, 300, 120)
S = 2j * np.pi * HERTZ
NOISE = 1 + np.random.default_rng(0).normal(0, 0.003, (120, 2)) @ [1, 1j]
GAIN = 0.04 / (S * (0.02 * S + 1)) * np.exp(-1e-3 * S) * NOISE
DB = 20 * np.log10(abs(GAIN))
DEGREES = np.angle(GAIN, deg=True)


def table(titles, *columns):
    np.savetxt("bode.csv", np.column_stack(columns), delimiter=",", header=titles, comments="")
    return "bode.csv"


def assert_right(result):
    assert (result["K"], result["tau"], result["mu"] + result["delay"]) == pytest.approx(
        (0.04, 0.02, 1e-3), rel=0.01
    )
    assert not result["warnings"] and not result["modes"] and "coulomb" in result["assumed"]


@pytest.mark.parametrize(
    ("titles", "columns"),
    [
        ("Frequency (Hz),Gain (dB),Phase (deg)", (HERTZ, DB, DEGREES)),
        (
            "f [kHz],|H| [mm/V],phi [rad]",
            (HERTZ[::-1] / 1e3, 1e3 * abs(GAIN[::-1]), np.angle(GAIN[::-1])),
        ),
        ("omega (rad/s),Real,Imag", (S.imag, GAIN.real, GAIN.imag)),
        ("freq_hz,mag_db,phase_deg", (HERTZ, DB, DEGREES % 360)),
        ("Frequency (Hz),Magnitude (dB re mm/V),Phase", (HERTZ, DB + 60, DEGREES)),
    ],
)
def test_every_form_gives_the_same_plant(cli, titles, columns):
    assert_right(cli("identify", table(titles, *columns), "--json").json)


def test_points_of_low_coherence_are_left_out(cli):
    bad = np.arange(120) % 7 == 0
    table(
        "f (Hz),Gain (dB),Phase (deg),Coherence",
        HERTZ,
        DB + 15 * bad,
        DEGREES,
        np.where(bad, 0.3, 0.99),
    )
    result = cli("identify", "bode.csv", "--json").json
    assert_right(result)
    assert any("18 rows" in note for note in result["notes"])


@pytest.mark.parametrize(
    ("titles", "columns", "remedy"),
    [
        ("Frequency,Gain (dB),Phase (deg)", (HERTZ, DB, DEGREES), ["--unit", "Frequency=Hz"]),
        ("f (Hz),Gain,Phase (deg)", (HERTZ, abs(GAIN), DEGREES), ["--unit", "Gain=m/V"]),
        ("f (Hz),Gain (dB),Phase", (HERTZ, DB, np.angle(GAIN)), ["--unit", "Phase=rad"]),
        (
            "f (Hz),A (dB),PA (deg),B (dB),PB (deg)",
            (HERTZ, 0 * DB, 0 * DB, DB, DEGREES),
            ["--output", "B"],
        ),
    ],
)
def test_two_readings_are_refused_and_the_advice_leads_to_the_right_one(
    cli, titles, columns, remedy
):
    refused = cli("identify", table(titles, *columns))
    assert (
        refused.status == 2
        and remedy[0] in refused.err
        and (remedy[0] == "--output" or remedy[1] in refused.err)
    )
    assert_right(cli("identify", "bode.csv", *remedy, "--json").json)


def test_a_magnitude_alone_is_refused(cli):
    assert "COLUMN=deg" in cli("identify", table("f (Hz),Gain (dB)", HERTZ, DB)).err


@pytest.mark.long
def test_a_closed_loops_response_is_not_saved_as_a_plant(cli):
    controller = 2000 + 4e4 / S + 60 * S / (S / 300 + 1) ** 3
    sensitivity = 1 / (1 + controller * GAIN)
    table("f (Hz),Re,Im", HERTZ, sensitivity.real, sensitivity.imag)
    assert (
        cli("identify", "bode.csv", "--save-rig", "x.yaml").status == 2
        and not Path("x.yaml").exists()
    )


def test_a_saved_rig_keeps_the_friction_that_a_response_cannot_show(cli):
    Path("mine.yaml").write_text("driver: sim\nplant: {preset: paper, friction: 0.4 N}\n")
    table("f (Hz),Gain (dB),Phase (deg)", HERTZ, DB, DEGREES)
    assert cli("identify", "bode.csv", "--rig", "mine.yaml", "--save-rig", "x.yaml").status == 0
    plant = rtctl.load(CONFIGS / "step.yaml", "x.yaml").rig.plant
    assert (plant.K, plant.mass / plant.damping, plant.coulomb) == pytest.approx(
        (0.04, 0.02, 0.4), rel=0.01
    )
    assert "friction" in next(
        line for line in Path("x.yaml").read_text().splitlines() if "ASSUMED" in line
    )


def test_a_response_is_shown_as_a_record(cli):
    shown = cli("show", table("Frequency (Hz),Gain (dB),Phase (deg)", HERTZ, DB, DEGREES))
    assert shown.status == 0 and "Gain" in shown.out


@pytest.mark.long
def test_two_modes_of_opposite_sign_behind_a_delay_are_found_from_micrometres_per_newton(
    cli,
):
    hertz = np.geomspace(1, 800, 120)
    s = 2j * np.pi * hertz
    modes = ((2 * np.pi * 150, 0.02, -0.8), (2 * np.pi * 420, 0.01, 0.3))
    gain = 1 / (0.2 * s * s + 12 * s + 3000) + sum(
        g / 0.2 / (s * s + 2 * z * w * s + w * w) for w, z, g in modes
    )
    gain *= (
        np.exp(-6e-4 * s)
        / (5e-4 * s + 1)
        * (1 + 0.003 * np.random.default_rng(0).standard_normal(len(s)))
    )
    table("f (Hz),Gain (um/N),Phase (deg)", hertz, 1e6 * abs(gain), np.angle(gain, deg=True))
    result = rtctl.identify("bode.csv").model
    assert (result.mass, result.mu + result.delay) == pytest.approx((0.2, 1.1e-3), rel=0.01)
    assert [mode.gain for mode in result.modes] == pytest.approx([-0.8, 0.3], rel=0.03)
