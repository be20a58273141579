"""The comparison with stiction and a resonance, against its table in the docs."""

import re

import numpy as np
import pytest

from experiments.comparison import CONTENDERS, SEEDS, judge
from tests.support import ROOT


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("contender", CONTENDERS)
@pytest.mark.long
def test_the_tuned_files_keep_their_stated_figures(contender, seed):
    """Stick-slip magnifies another machine's rounding, so the margins are those of another draw of
    the noise.
    """
    page = (ROOT / "docs" / "studies.md").read_text()
    (row,) = re.findall(rf"^\| {CONTENDERS[contender]} \| {seed} \|(.*\)) \|$", page, re.M)
    medians, worst = np.array(re.findall(r"([\d.]+) \(([\d.]+)\)", row), dtype=float).T
    measured = np.array(list(judge(contender, seed).values()))
    assert np.median(measured, axis=1) == pytest.approx(medians, rel=0.15)
    assert measured.max(axis=1) == pytest.approx(worst, rel=0.35)
