# SPDX-License-Identifier: GPL-3.0-or-later
"""Array types, limits, and the argument checks that every entry point shares."""

import math
import numbers
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

ComplexArray: TypeAlias = NDArray[Any]
FloatArray: TypeAlias = NDArray[Any]
IntArray: TypeAlias = NDArray[Any]
BoolArray: TypeAlias = NDArray[Any]

MAX_CHAINS = 1024
MAX_TRAINING = 2**22
MAX_ROWS = 64  # of a training; one for each transmit chain


def whole_number(name: str, value: Any, low: int, high: float = math.inf) -> int:
    is_whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if not is_whole or not low <= value <= high:
        span = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}")
    return int(value)


def real_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    if not low <= float(value) <= high:
        span = f"from {low:g} to {high:g}" if high < math.inf else f"at least {low:g}"
        raise ValueError(f"{name} must be {span}, not {value!r}")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    if real_number(name, value) <= 0:
        raise ValueError(f"{name} must be above 0, not {value!r}")
    return float(value)


def one_of(name: str, value: Any, *choices: str) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; not {value!r}")
    return str(value)


def chain_count(value: Any) -> int:
    return whole_number("the chain count", value, 1, MAX_CHAINS)


def numeric_array(name: str, value: ArrayLike) -> NDArray[Any]:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"the rows of {name} differ in length") from None
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{name} must hold numbers, not {array.dtype}")
    return array


def chains_by_samples(name: str, value: ArrayLike) -> ComplexArray:
    """(..., chains, samples); a plain vector is one chain."""
    array = numeric_array(name, value)
    if array.ndim == 0:
        raise ValueError(f"{name} must be (..., chains, samples), not a single number")
    array = np.atleast_2d(array)
    if not 1 <= array.shape[-2] <= MAX_CHAINS:
        raise ValueError(
            f"{name} has shape {array.shape}, but must be (..., chains, samples) with 1 to "
            f"{MAX_CHAINS} chains; is it transposed?"
        )
    return array
