"""Every unit that a file may use, against its meaning worked out from SciPy's constants."""

import re

import pytest
from scipy import constants

from rtctl.units.dimensions import quantity
from rtctl.units.quantities import ACCEPTED_SPELLINGS, parse_quantity

TURN = 360 * constants.degree
PREFIXES = {
    "n": constants.nano,
    "u": constants.micro,
    "m": constants.milli,
    "c": constants.centi,
    "k": constants.kilo,
    "M": constants.mega,
}
SCALABLE = {"g": constants.gram} | dict.fromkeys(("m", "s", "V", "A", "N", "Hz", "rad"), 1.0)
WORDS = {
    **SCALABLE,
    **{
        prefix + word: factor * size
        for prefix, factor in PREFIXES.items()
        for word, size in SCALABLE.items()
    },
    **dict.fromkeys(("1", "sec", "ohm", "Ohm", "Ω"), 1.0),
    "min": constants.minute,
    "h": constants.hour,
    "day": constants.day,
    "deg": constants.degree,
    "°": constants.degree,
    "rev": TURN,
    "rpm": TURN / constants.minute,
    "%": constants.centi,
}
SPELLINGS = [
    (written, unit) for unit, spellings in ACCEPTED_SPELLINGS.items() for written in spellings
]


def in_si(unit):
    """All that follows the first slash divides."""
    size = 1.0
    for side, part in zip((1, -1), unit.split("/", 1), strict=False):
        for word, power in re.findall(r"([^\s/()^]+)(?:\^(\d))?", part):
            size *= WORDS[word] ** (side * int(power or 1))
    return size


def test_each_spelling_has_the_factor_that_its_words_mean():
    for written, unit in SPELLINGS:
        expected = in_si(written) / (1 if unit == "%" else in_si(unit))
        if unit == "rad/s" and written.endswith("Hz"):  # a cycle is a turn
            expected *= TURN
        assert parse_quantity(f"7 {written}", unit) == pytest.approx(
            7 * expected, rel=1e-14, abs=0
        ), written


def test_the_units_of_a_blocks_numbers_mean_the_same():
    for written, _ in SPELLINGS:
        assert quantity(f"7 {written}") == pytest.approx(7 * in_si(written), rel=1e-14, abs=0), (
            written
        )
