import os
import subprocess
import sys

from tests.support import PATIENCE

MAIN = """
from rtctl.contract import Record, compiled
import other

class Box(Record):
    value: float

@compiled
def fill(box: Box) -> None:
    box.value = other.answer()

box = Box()
fill(box)
print(box.value, fill.cfunc.cache_hits)
"""
OTHER = "from rtctl.contract import helper\nSCALE = {}\n@helper\ndef answer():\n    return SCALE * {}\n"


def test_cache_is_used_but_never_after_an_edit_to_a_helper_in_another_file(tmp_path):
    (tmp_path / "main.py").write_text(MAIN)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run(scale, factor):
        (tmp_path / "other.py").write_text(OTHER.format(scale, factor))
        words = [sys.executable, "-B", "main.py"]
        return subprocess.check_output(words, cwd=tmp_path, env=environment, text=True, timeout=PATIENCE).split()

    assert run(1.0, 2.0) == ["2.0", "0"]
    assert run(1.0, 2.0) == ["2.0", "1"]
    assert run(1.0, 3.0) == ["3.0", "0"]
    assert run(2.0, 3.0) == ["6.0", "0"]
