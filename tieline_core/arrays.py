"""Names for the two array shapes in use."""

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
"""One value per step, or per scenario where the name says so."""

Matrix = NDArray[np.float64]
"""`[scenario][step]`, scenario 0 first."""
