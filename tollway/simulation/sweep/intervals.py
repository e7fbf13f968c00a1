"""Means over seeds, with 95% confidence intervals."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit


class Interval(NamedTuple):
    mean: float
    low: float
    high: float


def mean_interval(samples: ArrayLike) -> Interval:
    """Student's t interval. With one sample its ends are NaN.

    >>> [round(value, 2) for value in mean_interval([1, 2, 3])]
    [2.0, -0.48, 4.48]
    """
    values = np.asarray(samples, np.float64)
    count = len(values)
    if count < 2:
        return Interval(values.item() if count else np.nan, np.nan, np.nan)
    mean = float(values.mean())
    margin = float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / np.sqrt(count))
    return Interval(mean, mean - margin, mean + margin)


def geometric_interval(samples: ArrayLike) -> Interval:
    """For times and their ratios, which vary by factors and never fall below zero."""
    logarithms = np.log(np.maximum(np.asarray(samples, np.float64), 1e-9))
    return Interval(*np.exp(mean_interval(logarithms)).tolist())
