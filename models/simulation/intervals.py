"""Student's interval, on which all the others rest."""

from __future__ import annotations

import math
from typing import Any

import numpy as np


def student_factor(count: int) -> float:
    """Standard errors in the 95% half-width of a mean of `count` values."""
    from scipy.special import stdtrit

    return float(stdtrit(count - 1, 0.975))


def half_width(samples: Any) -> Any:
    """Half the width of the 95% interval of a mean, along the first axis."""
    count = len(samples)
    return student_factor(count) * np.std(samples, axis=0, ddof=1) / math.sqrt(count)
