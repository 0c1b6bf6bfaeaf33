"""Wright's omega function from a table. The count model needs it for every count at every step."""

from functools import cache

import numpy as np
from scipy import special

from ..arrays import Array

#: The table covers x + 24 from 1 to 2⁴⁰, in 2¹¹ even steps between each power of two and the next.
_ORIGIN, _POWERS, _BITS = 24.0, 40, 11
#: So the step that a number lies in is given by its leading bits, once the others of its 52 are dropped.
_DROPPED_BITS = 52 - _BITS
_FIRST_STEP = np.float64(1).view(np.int64) >> _DROPPED_BITS


def wright_omega(x: Array) -> Array:
    """Solve k + log k = x, for x from −23 to 10¹², to a relative error of 1e-5. SciPy's is 20 times slower."""
    intercepts, slopes = _lines()
    k = x + _ORIGIN
    steps = k.view(np.int64) >> _DROPPED_BITS
    steps -= _FIRST_STEP
    k *= slopes.take(steps, mode="clip")
    k += intercepts.take(steps, mode="clip")
    return k


@cache
def _lines() -> tuple[Array, Array]:
    """Give the straight line across each step."""
    ends = ((_FIRST_STEP + np.arange((_POWERS << _BITS) + 1, dtype=np.int64)) << _DROPPED_BITS).view(np.float64)
    omega = special.wrightomega(ends - _ORIGIN)
    slopes = np.diff(omega) / np.diff(ends)
    return omega[:-1] - slopes * ends[:-1], slopes
