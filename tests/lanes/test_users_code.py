"""Users' kernels step side by side as they are, or else alone."""

import random

import pytest

from tests.lanes.comparing import KERNEL, compare, with_kernel


@pytest.mark.parametrize(
    "lines",
    [
        "k = 0;while abs(x) < 50 and k < 30:;    k += 1;"
        "    if k % 3 == gains.n: continue;    x *= 2;"
        "    for j in range(gains.n):;        if x > 7 * j: break;"
        "        state.found += j;state.found += k + x",
        "state.found = math.tanh(x) + math.atan2(x, "
        "gains.n) + abs(x) ** 0.3 + x % 0.7 + math.exp(-x * x);"
        "for k in range(gains.three): state.found += abs(x) ** (1.5 * k - 1.0)",
        "if gains.n: state.found = sample.tick // gains.n + sample.tick % gains.n + round(x)",
        "for k in range(gains.n): state.past[k] = 0.0;state.past[(sample.tick * gains.n) & 7] = x;"
        "state.found = state.past[gains.n] * WEIGHTS[gains.n % 3]",
        "m = sample.tick & 255;k = 0;while m != 0:;    m >>= 1;"
        "    k += 1;state.found = k + (1000 >> gains.n)",
        "for k in range(gains.n + 3): state.past[k] = "
        "state.past[k + 1];state.past[gains.n + 3] = x;"
        "state.found = state.past[0]",
        "for k in range(gains.n + 3, 0, -1): state.past[k] = state.past[k - 1];state.past[0] = x;"
        "state.found = state.past[gains.n + 3]",
        "state.counts[int(abs(x)) % 3] += 1;if state.counts[1] > 9: state.found += state.counts[0]",
        "m = np.uint64(np.float64(x).view(np.uint64));"
        "state.count = m // np.uint64(3) + m // np.uint64(7) + "
        "m // np.uint64(16) + m // np.uint64(1000003)",
        "for k in range(gains.n + 2):;"
        "    x += state.past[(sample.tick - k) % 8];    if x > 0.2: break;"
        "state.past[sample.tick % 8] = state.found = 0.1 * x",
    ],
    ids=[
        "loops",
        "libm",
        "division",
        "arrays",
        "bits",
        "shift down",
        "shift up",
        "counts",
        "quotients",
        "break",
    ],
)
@pytest.mark.long
def test_a_users_kernel_needs_no_change(tmp_path, lines, in_lanes):
    compare(with_kernel(tmp_path, lines))
    assert in_lanes == [5]


def test_an_edit_that_only_the_files_text_shows_reaches_the_lanes(tmp_path, in_lanes):
    stub = (
        "def law(x): ...\n@numba.extending.overload(law)\n"
        "def _(x): return lambda x: {} * x\nclass Gains"
    )
    source = KERNEL.replace("import numba\n", "import numba.extending\n")
    for gain in (2.0, 3.0):
        edited = source.replace("class Gains", stub.format(gain))
        compare(with_kernel(tmp_path, "state.found = law(x)", source=edited))
    assert in_lanes == [5, 5]


@pytest.mark.parametrize(("n", "gives_up"), [(3, True), (9, False)])
def test_code_without_a_form_for_vectors_runs_alone_once_a_run_gets_there(
    tmp_path, gave_up, caplog, n, gives_up
):
    compare(
        with_kernel(tmp_path, f"if gains.n == {n} and sample.time > 0.1: state.found = sloppy(x)")
    )
    assert bool(gave_up) == ("one by one" in caplog.text) == gives_up
    assert "bug in rtctl" not in caplog.text


@pytest.mark.parametrize(
    "lines",
    [
        "z = complex(x, gains.n) * complex(0.5, x);state.found = z.real + abs(z)",
        "state.found = (1.0, x, 3.0)[gains.n % 3] + divmod(x, 0.3)[0]",
        "state.found = np.float32(x) * np.float32(0.1)",
    ],
    ids=["complex", "tuples", "float32"],
)
@pytest.mark.long
def test_unusual_code_is_no_fault_of_the_translator(tmp_path, caplog, lines):
    compare(with_kernel(tmp_path, lines))
    assert "bug in rtctl" not in caplog.text


@pytest.mark.parametrize(
    ("lines", "gives_up"),
    [
        ("state.found = 1000 >> (sample.tick % (61 + gains.n))", True),
        ("state.found = 1000 >> (sample.tick % (60 + gains.n))", False),
        ("state.found = np.uint8(1e3 * gains.n * sample.time)", True),
        ("state.found = np.uint8(1e2 * gains.n * math.sin(sample.time) ** 2 / 2)", False),
    ],
)
@pytest.mark.long
def test_a_shift_or_a_cast_beyond_its_range_runs_alone(tmp_path, gave_up, lines, gives_up):
    compare(with_kernel(tmp_path, lines))
    assert bool(gave_up) == gives_up


def tangle(draw, depth=0, counters=()):
    """Lines whose branches and loops hang on what is known beforehand, what all runs share, and
    what they do not.
    """
    whole = [
        *counters,
        "gains.three",
        "gains.n",
        "(sample.tick & 3)",
        "(int(abs(x) * 99) & 3)",
        "(m & 3)",
        "2",
    ]
    places = ["m", "state.count", "state.counts[1]", f"state.counts[{draw.choice(whole)} & 3]"][
        : draw.choice((2, 2, 4))
    ]

    def condition():
        return f"{draw.choice(whole)} {draw.choice(('<', '==', '!='))} {draw.choice(whole)}"

    def block(head, *counter):
        return [head, *(f"    {line}" for line in tangle(draw, depth + 1, (*counters, *counter)))]

    lines, k = [], f"k{depth}"
    for _ in range(draw.randint(1, 3) if depth else 5):
        match draw.randrange(8 if depth < 3 else 4):
            case 0 | 1:
                lines.append(
                    f"{draw.choice(places)} = (5 * {draw.choice(places)} + "
                    f"{draw.choice(whole)}) & 1023"
                )
            case 2:
                lines.append(
                    "state.found = 0.5 * state.found + "
                    f"{draw.choice(whole)} * {draw.choice(places)}"
                )
            case 3:
                ways = (
                    ("break", "continue", "return") if counters else ("m += 1", "m += 2", "return")
                )
                lines.append(f"if {condition()} and {condition()}: {draw.choice(ways)}")
            case 4:
                lines += block(f"if {condition()} or {condition()}:")
            case 5:
                lines += block(f"if {condition()}:") + block("else:")
            case _:
                lines += block(f"for {k} in range({draw.choice(whole)}):", k)
    return lines


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 6))]
)
def test_tangled_branches_and_loops(tmp_path, seed, in_lanes):
    lines = [
        "m = state.count & 7",
        *tangle(random.Random(seed)),
        "state.found += m + state.counts[1]",
    ]
    compare(with_kernel(tmp_path, ";".join(lines)))
    assert in_lanes == [5]
