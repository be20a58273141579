"""The array types that pass between modules."""

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]
Spectrum = NDArray[np.complex128]
Mask = NDArray[np.bool_]
