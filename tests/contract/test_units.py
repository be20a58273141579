import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtctl.contract.units import parse_quantity


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("9mm", "m", 0.009),
        ("4 µm", "m", 4e-6),
        ("4 μm", "m", 4e-6),
        ("4\u00a0um", "m", 4e-6),
        ("2e-4", "s", 2e-4),
        ("1.0e3", "", 1000),
        ("010", "", 10),
        (".5", "V", 0.5),
        ("−10 V", "V", -10),
        ("1 v", "V", 1),
        ("5 khz", "Hz", 5000),
        ("5KHz", "Hz", 5000),
        ("5_000", "Hz", 5000),
        ("1 Hz", "rad/s", 2 * math.pi),
        ("30 rad / s", "rad/s", 30),
        ("2 min", "s", 120),
        ("538 g", "kg", 0.538),
        ("5.23 Ω", "ohm", 5.23),
        ("80.49 N·s/m", "N s/m", 80.49),
        ("0.6 V²", "V^2", 0.6),
        ("5 %", "%", 0.05),
    ],
)
def test_quantities_as_people_type_them(text, unit, value):
    assert parse_quantity(text, unit) == value


@pytest.mark.parametrize(
    ("text", "unit", "mend"),
    [
        ("30", "rad/s", '"30 rad/s" or "30 Hz"'),
        (30, "rad/s", "needs a unit"),
        ("0,4", "", 'write "0.4"'),
        ("1:30", "s", "ambiguous"),
        ("9 V", "m", "use m, cm, mm"),
        ("1 MV", "V", "not a unit"),
        ("1 MHz", "rad/s", "not a unit"),
        ("9 Mm", "m", "not a unit"),
        ("5000 rad/s", "Hz", "not a unit"),
        ("10²", "", "plain digits"),
        ("5 000", "Hz", "plain digits"),
        ("1.2.3", "", "plain digits"),
        ("0x10", "", "bare number"),
        (".nan", "", "finite"),
        (math.nan, "", "finite"),
        ("inf", "V", "finite"),
        ("1e999", "", "too large"),
        (True, "", "one number"),
    ],
)
def test_refusals_name_the_mend(text, unit, mend):
    with pytest.raises(ValueError, match=mend):
        parse_quantity(text, unit)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_every_float_reads_back_to_the_bit(value):
    assert parse_quantity(f"{value!r} V", "V") == value


@given(st.text("0123456789.,:eE+-_ mµVHzk²½\n") | st.text(), st.sampled_from(["", "m", "V", "rad/s"]))
def test_any_text_gives_a_finite_number_or_a_message(text, unit):
    try:
        assert math.isfinite(parse_quantity(text, unit))
    except ValueError as error:
        assert "write" in str(error) or "use" in str(error)
