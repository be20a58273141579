import numpy as np
import pytest
import scipy.linalg
from scipy.optimize import rosen, rosen_der
from scipy.signal import cont2discrete

from rtctl.kernels.filters.general import TransferFunction
from rtctl.kernels.filters.options import system_fields
from rtctl.numerics import matrices as repeatable
from rtctl.numerics import schur
from rtctl.numerics.multisine import low_crest_phases
from rtctl.numerics.zero_order_hold import zero_order_hold


def test_expm_and_solve_agree_with_lapack():
    matrix, right = np.random.default_rng(1).normal(size=(2, 7, 7))
    assert repeatable.expm(3 * matrix) == pytest.approx(scipy.linalg.expm(3 * matrix), rel=1e-10)
    assert repeatable.solve(matrix, right) == pytest.approx(
        np.linalg.solve(matrix, right), rel=1e-10
    )


def test_a_stiff_pole_costs_a_slow_one_no_digits():
    assert repeatable.expm(np.array([[-0.03, 1.0], [0.0, -2e5]]))[0, 0] == pytest.approx(
        np.exp(-0.03), rel=1e-15
    )


@pytest.mark.parametrize("seed", range(40))
def test_roots_multiply_back_to_their_polynomial(seed):
    """With integrators, repeated poles, and pairs of any damping, over five decades."""
    random = np.random.default_rng(seed)
    poles = [0.0] * (seed % 3)
    for _ in range(random.integers(2, 6)):
        size = 10 ** random.uniform(-1, 4)
        pole = -size * np.exp(1j * random.choice([1e-6, 0.3, 1.0, 1.56]))
        poles += ([-size] if random.random() < 0.5 else [pole, pole.conjugate()]) * random.integers(
            1, 6
        )
    polynomial = np.poly(poles).real
    assert np.poly(repeatable.roots(polynomial)).real == pytest.approx(polynomial, rel=1e-12, abs=0)


def test_roots_on_a_circle():
    angles = sorted(np.angle(repeatable.roots([1, 0, 0, 0, 0, 0, 0, 0, 1])))
    assert angles == pytest.approx(np.pi / 8 * np.arange(-7, 8, 2))


def test_a_reordered_schur_form_multiplies_back_and_has_lapacks_eigenvalues():
    matrix = np.random.default_rng(2).normal(size=(9, 9))
    T, Z = schur.complex_schur(matrix)
    T, Z = schur.reorder_schur(T, Z, T.diagonal().real > 0)
    rounding = max(1e-15, 100 * float(np.finfo(np.longdouble).eps))  # Windows has no longer type
    assert (Z @ np.triu(T) @ Z.conj().T).astype(complex) == pytest.approx(matrix, abs=rounding)
    expected = np.linalg.eigvals(matrix)
    leading = T.diagonal()[: np.count_nonzero(expected.real > 0)].astype(complex)
    assert np.poly(leading) == pytest.approx(np.poly(expected[expected.real > 0]), rel=1e-12)


@pytest.mark.parametrize(
    ("poles", "lasting"), [([0, 0, -556, -897], [0, 0]), ([-0.15, -0.15], [-0.15, -0.15])]
)
def test_the_anti_windup_mirrors_repeated_poles(poles, lasting):
    """An observer of least effort takes a pole z to 0.99² / z."""
    system = TransferFunction(numerator=[1, 30], denominator=list(np.poly(poles))).system(1e-3)
    numbers = system_fields(system, 1e-3)
    states = slice(len(poles))
    pulled = numbers["F"][states, states] - np.outer(
        numbers["pull"][states], numbers["lasting_C"][states]
    )
    slowest = np.sort(np.abs(1 + np.linalg.eigvals(pulled)))[-2:]
    assert slowest == pytest.approx(0.99**2 / np.exp(1e-3 * np.array(lasting)), abs=1e-5)


def test_the_search_finds_the_bottom_of_rosenbrocks_valley():
    minimum = repeatable.minimise(lambda x: (rosen(x), rosen_der(x)), np.array([-1.2, 1.0]), 100)
    assert minimum == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize("fraction", [0, 0.25])
def test_the_zero_order_hold_splits_a_delayed_input_as_scipy_does(fraction):
    A = np.array([[0.0, 1.0], [0.0, -3.0]])
    B = np.array([[0.0, 0.5], [2.0, 0.0]])

    def discretise(step):
        return cont2discrete((A, B, np.eye(2), np.zeros((2, 2))), step)[:2]

    sampled = zero_order_hold(A, B, 0.1, fraction)
    transition, held_input = discretise(0.1)
    _, early_input = discretise(0.1 * fraction)
    late_transition, late_input = discretise(0.1 * (1 - fraction))
    assert sampled.transition == pytest.approx(transition, rel=1e-12)
    assert sampled.held_input == pytest.approx(held_input, rel=1e-12)
    assert sampled.newer_input == pytest.approx(late_input, rel=1e-12)
    assert sampled.older_input == pytest.approx(late_transition @ early_input, rel=1e-12)


def test_a_multisine_of_unequal_lines_starts_at_zero_and_beats_random_phases():
    harmonics = np.unique(np.geomspace(1, 300, 60).round())
    amplitudes = harmonics**-0.5
    angles = np.outer(np.linspace(0, 2 * np.pi, 8000), harmonics)

    def wave(phases):
        return np.sin(angles + phases) @ amplitudes

    phases, peak = low_crest_phases(harmonics, amplitudes)
    assert wave(phases)[0] == pytest.approx(0, abs=1e-9)
    assert 0.99 * peak < np.abs(wave(phases)).max() <= peak
    draws = np.random.default_rng(0).uniform(0, 2 * np.pi, (24, len(harmonics)))
    assert peak < 0.8 * min(np.abs(wave(draw)).max() for draw in draws)
