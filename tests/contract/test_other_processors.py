"""A tick's coefficients have the same bits with the BLAS and NumPy code of an older processor."""

import os
import platform
import subprocess
import sys

import pytest

SCRIPT = """
import hashlib
import numpy as np
from rtctl.kernels.filters.general import TransferFunction
from rtctl.kernels.filters.options import system_fields
from rtctl.kernels.signals import noise, splines
from rtctl.numerics.multisine import low_crest_phases

def show(name, *arrays):
    data = b"".join(np.asarray(array).tobytes() for array in arrays)
    print(name, hashlib.sha256(data).hexdigest())

random = np.random.default_rng(0)
show("multisine", *low_crest_phases(range(2, 120, 3)))
show("shaped_multisine", *low_crest_phases(range(1, 30), 1 / np.arange(1, 30)))
show("noise", noise._lowpass_taps())
for rows in (3, 4, 50):
    tables = [(random.random(rows).cumsum(), random.random(rows)) for _ in range(20)]
    show(f"spline_of_{rows}", *(splines.spline_curvature(*table) for table in tables))
for pole, repeats in [(0.9, 6), (0.99, 5), (0.5, 12), (0.97, 4)]:
    denominator = np.array([1.0])
    for root in [pole] * repeats + [0.8] * repeats:
        denominator = np.r_[denominator, 0] - root * np.r_[0, denominator]
    keys = TransferFunction(numerator=[1e-9], denominator=list(denominator), period="any")
    show(f"repeated_{pole}", *system_fields(keys.system(2e-4), 2e-4).values())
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
