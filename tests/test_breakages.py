"""The benchmark `breakages` edits the source by text, so its list must follow the source."""

import ast
import shlex

import pytest

from benchmarks.breakages import ROOT, load_breakages

BREAKAGES = load_breakages()


@pytest.mark.parametrize("name", BREAKAGES)
def test_a_breakage_applies_exactly_once_and_leaves_valid_python(name):
    breakage = BREAKAGES[name]
    source = (ROOT / breakage.file).read_text(encoding="utf-8")
    assert source.count(breakage.old) == 1
    assert breakage.new != breakage.old
    ast.parse(source.replace(breakage.old, breakage.new))


@pytest.mark.parametrize("name", BREAKAGES)
def test_a_breakage_names_tests_that_exist(name):
    node_id = shlex.split(BREAKAGES[name].tests)[0]
    path, _, test = node_id.partition("::")
    assert (ROOT / path).exists()
    if test:
        function = test.partition("[")[0]
        assert f"def {function}(" in (ROOT / path).read_text(encoding="utf-8")
