"""A user's code indexes as Python does, or stops where Python would raise.

What cannot be checked is refused.
"""

import re
import sys
import traceback

import numpy as np
import pytest

from rtctl.config.user_kernels import kernel_from
from rtctl.contract import Sample
from rtctl.errors import InputError
from rtctl.jit.bad_index import BadIndexError
from rtctl.jit.checked import CheckedCode
from rtctl.jit.compiler import Compiled
from rtctl.jit.record import memory_of
from rtctl.kernels import BLOCKS, CONTROLLERS, DIFFERENTIATORS
from rtctl.model.user_code import read_source
from tests.refusals import mentions

SOURCE = """import ctypes, math, operator
from typing import Annotated
import numba, numpy as np
from numba.extending import intrinsic, lower_builtin, register_jitable, type_callable
from rtctl.contract import *
from rtctl.jit.pointers import load_word, make_record_cast, store_word

WEIGHTS = np.array([1.5, 2.5, 3.5])
LEVELS = (10.0, 20.0, 30.0, 40.0, 50.0)

class Gains(Record):
    form: int = 0
    i: int = 0
    x: float = 0.0
    row: Annotated[float, Array(3)] = 7.0
    table: Table

class State(Record):
    before: Annotated[float, Array(16)]
    vector: Annotated[float, Array(4)]
    matrix: Annotated[float, Array(2, 3)]
    after: Annotated[float, Array(16)]
    y: float

{preamble}

@kernel(Gains, State)
def Law(gains, state, sample):
    sample.control = 0.0
    i = gains.i
{body}
"""
# Each with the size of the dimension that `i` counts in.
FORMS = {
    "state.y = state.vector[i]": 4,
    "state.vector[i] = -1.0": 4,
    "state.vector[i] += 0.5": 4,
    "state.y = gains.row[i]": 3,
    "state.y = WEIGHTS[i]": 3,
    "state.y = LEVELS[i]": 5,
    "state.matrix[i, 0] = -1.0": 2,
    "state.matrix[0, i] = -1.0": 3,
    "state.y = state.matrix[0][i]": 3,
    "state.y = state.matrix[i][0]": 2,
    "state.y = state.matrix.T[i, 1]": 3,
    "state.y = state.matrix[..., i][1]": 3,
    "state.y = state.matrix[None, 1, i][0]": 3,
    "state.matrix[:, i] = -1.0": 3,
    "state.y = state.vector[1:3][i]": 2,
    "state.y = state.vector[np.int8(i)]": 4,
    "state.vector[i:] = -1.0": None,
    "state.y = inlined(state.vector, i)": 4,
    "state.y = jitable(state.vector, i)": 4,
    "state.y = declared(state.matrix[1], i)": 3,
    "state.y = warm(state.matrix[1], i)": 3,
}
# The last two have machine code before the kernel is compiled.
HELPERS = """import numba, numpy as np
from numba.extending import register_jitable
from rtctl.contract import helper

@helper
def inlined(array, i):
    return array[i]

@register_jitable
def jitable(array, i):
    return inlined(array, 0) + array[i]

@numba.njit("f8(f8[:], i8)")
def declared(array, i):
    return array[i]

@numba.njit
def warm(array, i):
    return array[i]

warm(np.zeros(3), 0)
"""


def load(folder, lines, preamble=""):
    path = folder / "law.py"
    path.write_text(
        SOURCE.format(preamble=preamble, body="\n".join(f"    {line}" for line in lines))
    )
    return kernel_from(read_source(path), "Law", "controller")


def numbered_state(law):
    state = law.state()
    words = memory_of(state).view(np.float64)
    words[:] = 100 + np.arange(len(words))
    return state


@pytest.fixture(scope="module")
def every_form(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms")
    (folder / "indexing_helpers.py").write_text(HELPERS)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        lines = [f"if gains.form == {number}: {form}" for number, form in enumerate(FORMS)]
        law = load(folder, lines, "from indexing_helpers import declared, inlined, jitable, warm")
        del sys.modules["indexing_helpers"]
    return law


def in_plain_python(function):
    names = {name: getattr(value, "py_func", value) for name, value in function.__globals__.items()}
    return type(function)(function.__code__, names)


@pytest.mark.parametrize("form", FORMS)
def test_an_index_does_what_it_does_in_python_and_touches_nothing_else(every_form, form):
    for index in range(-7, 8):
        gains = every_form.gains(form=list(FORMS).index(form), i=index)
        state = numbered_state(every_form)
        expected = numbered_state(every_form)
        try:
            in_plain_python(every_form.step.function)(gains, expected, Sample())
        except IndexError as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = re.escape(f"{frame.filename}:{frame.lineno}:")
            message = rf"{place} index {index}\D+size {FORMS[form]}\b"
            with pytest.raises(BadIndexError, match=message):
                every_form.step(gains, state, Sample())
        else:
            every_form.step(gains, state, Sample())
        assert memory_of(state).tobytes() == memory_of(expected).tobytes()


def test_an_index_that_is_huge_or_made_of_no_number_is_caught(tmp_path):
    law = load(tmp_path, ["state.vector[int(gains.x) - 1] = state.vector[np.uint64(i)]"])
    for values in ({"x": np.nan}, {"x": np.inf}, {"x": -1e300}, {"x": 2.0**32 + 1}, {"i": 2**61}):
        with pytest.raises(BadIndexError, match="32 bits"):
            law.step(law.gains(**values), law.state(), Sample())
    with pytest.raises(BadIndexError):  # without a sign, it does not count from the end
        law.step(law.gains(i=-1), law.state(), Sample())


def test_arithmetic_on_whole_arrays_does_not_read_past_the_shorter(tmp_path):
    law = load(tmp_path, ["view = state.vector[:i]", "view += gains.row"])
    state = law.state()
    law.step(law.gains(i=3), state, Sample())
    assert list(state.vector) == [7, 7, 7, 0]
    with pytest.raises(BadIndexError, match=r"index 3\D+size 3\b"):
        law.step(law.gains(i=4), state, Sample())


CALLBACK = "f = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(lambda x: x)"
ADDRESS = f"{CALLBACK}; ADDRESS = ctypes.cast(f, ctypes.c_void_p).value"
INTRINSIC = (
    "f = intrinsic(lambda typing, x: (x(x), lambda context, builder, signature, values: values[0]))"
)
LOWERED = """def f(x): ...
type_callable(f)(lambda context: lambda x: x)
lower_builtin(f, numba.float64)(lambda context, builder, signature, values: values[0])"""
OBJECT_MODE = """exec('''
@numba.njit
def f(x):
    with numba.objmode(y="f8"):
        y = x
    return y
''')"""


@pytest.mark.parametrize(
    ("line", "preamble", "words"),
    [
        ("state.y = f(1.0)", CALLBACK, "foreign function"),
        ("state.y = f(1.0)", "f = numba.cfunc('f8(f8)')(lambda x: x)", "foreign function"),
        (
            "state.y = f(1.0)",
            "f = numba.types.ExternalFunction('sin', numba.f8(numba.f8))",
            "foreign function",
        ),
        ("call(ADDRESS, 1.0)", ADDRESS, "address"),
        ("call(gains.i, 1.0)", "", "call"),
        ("state.y = load_word(gains.i)", "", "load_word"),
        ("store_word(gains.i, 0)", "", "store_word"),
        ("state.y = field_address(state, 'y')", "", "field_address"),
        ("state_at(gains.i).y = 1.0", "state_at = make_record_cast(State)", "state_at"),
        ("state.y = f(1.0)", INTRINSIC, "address"),
        ("state.y = f(1.0)", LOWERED, "address"),
        ("state.y = state.vector.ctypes.data", "", "pointer"),
        ("state.y = state.matrix.flat[i]", "", ".flat"),
        ("state.y = operator.getitem(state.vector, i)", "", "getitem"),
        ("state.vector[PLACES] = 1.0", "PLACES = np.array([0, 9])", "slice"),
        (
            "state.y = np.lib.stride_tricks.as_strided(state.matrix[0], (9,), (8,))[8]",
            "",
            "as_strided",
        ),
        ("state.y = f(1.0)", "f = numba.vectorize(lambda x: WEIGHTS[int(x)])", "vectorized"),
        ("table = gains.table; table.rows = 99", "", "Table"),
    ],
)
def test_what_could_get_past_the_checks_is_refused_with_its_line(tmp_path, line, preamble, words):
    with pytest.raises(InputError) as refusal:
        load(tmp_path, [line], preamble)
    last_line = (tmp_path / "law.py").read_text().count("\n")
    assert str(refusal.value).startswith(f"{tmp_path / 'law.py'}:{last_line}: ")
    assert mentions(str(refusal.value).removeprefix(str(tmp_path)), words)


def test_a_record_that_imitates_a_table_is_refused(tmp_path):
    preamble = """from typing import NamedTuple
class Imitation(NamedTuple):
    address: int
    rows: int
    columns: int"""
    with pytest.raises(InputError, match="Table"):
        load(tmp_path, ["state.y = cell(Imitation(i, 1, 1), 0, 0)"], preamble)


def test_the_raw_read_behind_a_table_is_refused(tmp_path):
    with pytest.raises(InputError, match="_float_at"):
        load(tmp_path, ["state.y = _float_at(i)"], "from rtctl.jit.table import _float_at")


def test_a_function_that_enters_the_interpreter_is_refused(tmp_path):
    with pytest.raises(InputError, match="interpreter"):
        load(tmp_path, ["state.y = f(1.0)"], OBJECT_MODE)


def test_a_vectorized_function_without_indices_runs(tmp_path):
    law = load(tmp_path, ["state.y = f(gains.x)"], "f = numba.vectorize(lambda x: 2 * x)")
    state = law.state()
    law.step(law.gains(x=4.0), state, Sample())
    assert state.y == 8


def test_checked_code_keeps_the_fingerprint_that_logs_hold_and_shares_no_cache_with_unchecked(
    every_form,
):
    unchecked = Compiled(every_form.step.function, (every_form.gains, every_form.state, Sample))
    assert every_form.step.fingerprint == unchecked.fingerprint
    assert every_form.step.cache_folder != unchecked.cache_folder


def test_only_a_built_in_function_on_its_own_records_goes_unchecked(tmp_path):
    built_in = [*CONTROLLERS.values(), *DIFFERENTIATORS.values(), *BLOCKS.values()]
    assert not any(isinstance(kernel.step, CheckedCode) for kernel in built_in)
    assert isinstance(
        load(tmp_path, ["pass"], "__name__ = 'rtctl.kernels.controllers.mine'").step, CheckedCode
    )
