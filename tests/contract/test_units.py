import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtctl.units.dimensions import canonical_signal_unit, quantity
from rtctl.units.errors import QuantityFault
from rtctl.units.quantities import parse_quantity, refuse_mixed_units, si_unit
from tests.refusals import refusal_of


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
    ("text", "unit", "expected"),
    [
        ("30", "rad/s", refusal_of(QuantityFault.MISSING_UNIT, "30 rad/s", "30 Hz")),
        (30, "rad/s", refusal_of(QuantityFault.MISSING_UNIT)),
        ("0,4", "", refusal_of(QuantityFault.AMBIGUOUS, '"0.4"')),
        ("1:30", "s", refusal_of(QuantityFault.AMBIGUOUS)),
        ("9 V", "m", refusal_of(QuantityFault.WRONG_UNIT, "m, cm, mm")),
        ("1 MV", "V", refusal_of(QuantityFault.WRONG_UNIT)),
        ("1 mhz", "rad/s", refusal_of(QuantityFault.WRONG_UNIT)),
        ("1 mHz", "Hz", refusal_of(QuantityFault.WRONG_UNIT)),
        ("1 Msec", "s", refusal_of(QuantityFault.WRONG_UNIT)),
        ("1 megavolts", "V", refusal_of(QuantityFault.WRONG_UNIT)),
        ("1 Mvolts", "V", refusal_of(QuantityFault.WRONG_UNIT)),
        ("10 radians per second", "Hz", refusal_of(QuantityFault.WRONG_UNIT)),
        ("9 volts", "m", refusal_of(QuantityFault.WRONG_UNIT, "m, cm, mm, um, nm")),
        ("2 ms", "m", refusal_of(QuantityFault.WRONG_UNIT)),
        ("4,348", "", refusal_of(QuantityFault.AMBIGUOUS, '"4.348"', '"4348"')),
        ("-4,348 V", "V", refusal_of(QuantityFault.AMBIGUOUS, '"-4.348 V"', '"-4348 V"')),
        ("0,348", "", refusal_of(QuantityFault.AMBIGUOUS, '"0.348"')),
        ("4,3481", "", refusal_of(QuantityFault.AMBIGUOUS, '"4.3481"')),
        ("1,316,000", "", refusal_of(QuantityFault.AMBIGUOUS, '"1316000"')),
        ("4,348.267", "", refusal_of(QuantityFault.AMBIGUOUS, '"4348.267"')),
        ("4.348,267", "", refusal_of(QuantityFault.AMBIGUOUS, '"4348.267"')),
        ("9 Mm", "m", refusal_of(QuantityFault.WRONG_UNIT)),
        ("5000 rad/s", "Hz", refusal_of(QuantityFault.WRONG_UNIT)),
        ("10²", "", refusal_of(QuantityFault.MALFORMED_NUMBER)),
        ("5 000", "Hz", refusal_of(QuantityFault.MALFORMED_NUMBER)),
        ("1.2.3", "", refusal_of(QuantityFault.MALFORMED_NUMBER)),
        ("0x10", "", refusal_of(QuantityFault.WRONG_UNIT)),
        (".nan", "", refusal_of(QuantityFault.NOT_FINITE)),
        (math.nan, "", refusal_of(QuantityFault.NOT_FINITE)),
        ("inf", "V", refusal_of(QuantityFault.NOT_FINITE)),
        ("1e999", "", refusal_of(QuantityFault.OVERFLOW)),
        (True, "", refusal_of(QuantityFault.NOT_A_SCALAR)),
    ],
)
def test_refusals_give_a_hint(text, unit, expected):
    with expected.raised():
        parse_quantity(text, unit)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_every_float_reads_back_to_the_bit(value):
    assert parse_quantity(f"{value!r} V", "V") == value


@given(
    st.text("0123456789.,:eE+-_ mµVHzk²½\n") | st.text(), st.sampled_from(["", "m", "V", "rad/s"])
)
def test_any_text_gives_a_finite_number_or_a_message(text, unit):
    try:
        assert math.isfinite(parse_quantity(text, unit))
    except ValueError as error:
        assert "write" in str(error) or "use" in str(error)


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("10 rad/sec", "rad/s", 10),
        ("10 Radians/Second", "rad/s", 10),
        ("10 rads per sec", "rad/s", 10),
        ("10 rad s⁻¹", "rad/s", 10),
        ("1 MHz", "rad/s", 2e6 * math.pi),
        ("1 millihertz", "rad/s", 2e-3 * math.pi),
        ("60 revolutions per minute", "rad/s", 2 * math.pi),
        ("180 °/s", "rad/s", math.pi),
        ("1 megahertz", "Hz", 1e6),
        ("5 kilohertz", "Hz", 5000),
        ("2 seconds", "s", 2),
        ("2secs", "s", 2),
        ("2 msec", "s", 0.002),
        ("2 µsec", "s", 2e-6),
        ("2 Milliseconds", "s", 0.002),
        ("2 milli-seconds", "s", 0.002),
        ("2 minutes", "s", 120),
        ("2 hrs", "s", 7200),
        ("2 days", "s", 172800),
        ("5.2 ohms", "ohm", 5.2),
        ("3 VOLTS", "V", 3),
        ("3 milliamps", "A", 0.003),
        ("3 amperes", "A", 3),
        ("9 millimetres", "m", 0.009),
        ("4 microns", "m", 4e-6),
        ("90 degrees", "rad", math.pi / 2),
        ("538 grams", "kg", 0.538),
        ("5 per cent", "%", 0.05),
        ("5 per second", "1/s", 5),
        ("20 millimeters per second", "m/s", 0.02),
        ("2 metres per second squared", "m/s^2", 2),
        ("2 mm/sec/sec", "m/s^2", 0.002),
        ("2 m/sec²", "m/s^2", 2),
        ("42 millinewton-metres per amp", "N m/A", 0.042),
        ("80 N.s/m", "N s/m", 80),
        ("2 kilogram square metres", "kg m^2", 2),
    ],
)
def test_units_may_be_spelled_out(text, unit, value):
    assert parse_quantity(text, unit) == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "value", "unit"),
    [
        ("2 volts per millimetre", 2000, "V/m"),
        ("2 volt-seconds/radian", 2, "V s/rad"),
        ("2 mm per second squared", 0.002, "m/s^2"),
        ("3 newton metres", 3, "N m"),
        ("1 megahertz", 1e6, "Hz"),
    ],
)
def test_a_blocks_units_may_be_spelled_out(text, value, unit):
    assert (quantity(text), quantity(text).unit) == (value, unit)


@pytest.mark.parametrize("name", [si_unit, canonical_signal_unit])
def test_a_signals_unit_in_words_is_its_symbol_or_stands_for_itself(name):
    assert [name(text) for text in ("volts", "radians per second", "degrees")] == [
        "V",
        "rad/s",
        "degrees",
    ]
    assert parse_quantity("20 degrees", name("degrees")) == 20
    with refusal_of(QuantityFault.NOT_SI).raised():
        name("deg")


@pytest.mark.parametrize(
    ("other", "unit"), [("5 millivolts", "V"), ("5 msec", "s"), ("5 mm per sec", None)]
)
def test_a_bare_number_is_ambiguous_beside_a_scaled_word(other, unit):
    refuse_mixed_units([1, "5 volts", "5 seconds"], unit)
    with refusal_of(QuantityFault.MIXED_UNITS).raised():
        refuse_mixed_units([1, other], unit)


PIECES = [
    "1",
    "e9",
    ".",
    ",",
    " ",
    "-",
    "/",
    "(",
    ")",
    "^",
    "²",
    "per",
    "milli",
    "M",
    "m",
    "sec",
    "volts",
    "squared",
]


@given(st.lists(st.sampled_from(PIECES), max_size=12))
def test_any_product_of_units_gives_a_finite_number_or_a_message(pieces):
    try:
        assert math.isfinite(quantity("2" + "".join(pieces)))
    except ValueError as error:
        assert "write" in str(error)


@pytest.mark.parametrize("text", ["0,348", "4,3481", "1,316,000", "4,348.267", "4.348,267"])
def test_a_comma_that_has_one_reading_is_offered_no_other(text):
    with refusal_of(QuantityFault.AMBIGUOUS).raised() as refusal:
        parse_quantity(text, "")
    assert len(re.findall(r'"[^"]*"', str(refusal.value))) == 2  # as written, and as meant
