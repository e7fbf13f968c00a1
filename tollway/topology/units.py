"""Sizes and bandwidths as whole numbers, so that 0.1 + 0.2 fits in 0.3."""

from collections.abc import Sequence
from decimal import Decimal
from math import ceil, floor, inf

import numpy as np

from tollway.topology.arrays import Floats, Ints

_DIGITS = 15  # whole numbers this long are exact as floats too, and their sums fit 64 bits
_BITS_PER_MEGABIT = 1e6
UNLIMITED = 2**61
DELAY_SLACK = 1 + 1e-12


def size_units(sizes: Sequence[float], capacities: Sequence[float]) -> tuple[Ints, Ints, float]:
    """Return sizes and capacities in a common whole unit, and that unit in GHz.

    Digits beyond the fifteenth of the largest capacity are rounded to the safe side. An infinite
    capacity becomes `UNLIMITED`.
    """
    exact_sizes = [Decimal(repr(size)) for size in sizes]
    exact_capacities = [Decimal(repr(capacity)) for capacity in capacities if capacity < inf]
    decimals = max(-int(size.as_tuple().exponent) for size in exact_sizes)
    decimals = min(decimals, _DIGITS - 1 - max(exact_capacities).adjusted(), 300)
    whole_capacities = [floor(capacity.scaleb(decimals)) for capacity in exact_capacities]
    too_large = max(whole_capacities) + 1
    units = [min(ceil(size.scaleb(decimals)), too_large) for size in exact_sizes]
    limits = np.full(len(capacities), UNLIMITED)
    limits[np.isfinite(capacities)] = whole_capacities
    return np.array(units, np.int64), limits, 10.0**-decimals


def bandwidth_units(megabits: Floats) -> Ints:
    """Bandwidths in whole bits a second, rounded up."""
    bits = np.minimum(megabits * _BITS_PER_MEGABIT, UNLIMITED)
    return np.maximum(np.ceil(bits - 1e-3), 1).astype(np.int64)


def reply_units(megabits: Floats) -> Ints:
    """As `bandwidth_units`, but none stays none."""
    return np.where(megabits > 0, bandwidth_units(megabits), 0)


def link_capacity_units(megabits: Floats) -> Ints:
    """Link capacities in whole bits a second, rounded down; infinity becomes `UNLIMITED`."""
    return np.floor(np.minimum(megabits * _BITS_PER_MEGABIT + 1e-3, UNLIMITED)).astype(np.int64)


def to_megabits(bits: float) -> float:
    return bits / _BITS_PER_MEGABIT


def exceeds_delay(delay: float, max_delay: float) -> bool:
    """Forgives the rounding of a sum, so that links of 0.1 and 0.2 ms meet a bound of 0.3."""
    return delay > max_delay * DELAY_SLACK
