"""Windows, and other arrays that depend only on a record's length. Callers leave them unchanged."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Singles

Array = TypeVar("Array", bound=NDArray[Any])

_LONGEST_KEPT = 1 << 14  # turns


def kept_if_short(make: Callable[[int], Array]) -> Callable[[int], Array]:
    """A long record's would take much memory, and little of its time."""
    kept = lru_cache(maxsize=16)(make)

    @wraps(make)
    def of_length(turns: int) -> Array:
        return kept(turns) if turns <= _LONGEST_KEPT else make(turns)

    return of_length


def tukey(turns: int, ramp: float) -> Singles:
    """It rises and falls over so many turns. With half of them, it is Hann's window."""
    window = np.ones(turns, np.float32)
    steps = min(int(ramp + 0.5), (turns + 1) // 2)
    window[:steps] = window[::-1][:steps] = np.sin(np.pi / 2 * (np.arange(steps) + 0.5) / ramp) ** 2
    return window


def of_unit_energy(window: Singles) -> Singles:
    scaled: Singles = window / np.sqrt((window**2).sum())
    return scaled


@kept_if_short
def hann(turns: int) -> Singles:
    """Of unit energy."""
    return of_unit_energy(tukey(turns, turns / 2))
