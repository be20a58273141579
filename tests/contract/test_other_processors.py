"""What a tick computes with has the same bits under the BLAS and NumPy kernels of an older processor."""

import os
import platform
import subprocess
import sys

import pytest

SCRIPT = """
import hashlib
import numpy as np
from rtctl.kernels.filters.general import TransferFunction
from rtctl.kernels.filters.options import numbers_of
from rtctl.kernels.signals import multisine, noise, splines

def show(name, *arrays):
    print(name, hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in arrays)).hexdigest())

random = np.random.default_rng(0)
show("multisine", *multisine._low_peak(tuple(range(2, 120, 3))))
show("noise", noise._taps())
for rows in (3, 4, 50):
    splined = (splines.spline_curvature(random.random(rows).cumsum(), random.random(rows)) for _ in range(20))
    show(f"spline_of_{rows}", *splined)
for pole, repeats in [(0.9, 6), (0.99, 5), (0.5, 12), (0.97, 4)]:
    denominator = np.array([1.0])
    for root in [pole] * repeats + [0.8] * repeats:
        denominator = np.r_[denominator, 0] - root * np.r_[0, denominator]
    system = TransferFunction(numerator=[1e-9], denominator=list(denominator), period="any").system(2e-4)
    show(f"repeated_{pole}", *numbers_of(system, 2e-4).values())
"""
OLDER = {
    "OPENBLAS_CORETYPE": "Nehalem",
    "NPY_DISABLE_CPU_FEATURES": "X86_V3 X86_V4 AVX512_ICL AVX512_SPR",
}


def digests(**variables):
    ran = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=os.environ | variables, capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stderr
    return dict(line.split() for line in ran.stdout.splitlines())


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names the kernels of x86")
def test_signals_and_filters_have_the_same_coefficients():
    assert digests(**OLDER) == digests()
