# SPDX-License-Identifier: GPL-3.0-or-later
"""Trainings by name, and the checks and scaling that every training goes through."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..checks import MAX_TRAINING, ComplexArray, numeric_array, whole_number
from . import sequences
from .pulse import HALF_SPAN, MAX_SPS, shape_symbols

GENERATORS: dict[str, Callable[..., ComplexArray]] = {
    "qpsk": sequences.qpsk,
    "zadoff-chu": sequences.zadoff_chu,
    "zc": sequences.zadoff_chu,
    "m-sequence": sequences.m_sequence,
    "mseq": sequences.m_sequence,
    "golay": sequences.golay,
    "80211a": sequences.wifi_preamble,
    "80211a-long": sequences.wifi_long_training,
    "80211ad": sequences.dmg_preamble,
    "lte-pss": sequences.lte_pss,
    "nr-pss": sequences.nr_pss,
}

Training: TypeAlias = ArrayLike | str


def is_training_name(spec: str) -> bool:
    return re.split("[:,]", spec)[0].strip().lower() in GENERATORS


def _parse_spec(spec: str) -> tuple[str, list[float], dict[str, float]]:
    if not is_training_name(spec):
        raise ValueError(f"{spec!r} names no training; the names are {', '.join(GENERATORS)}")
    name, *parts = (part.strip().lower() for part in re.split("[:,]", spec))
    values, options = [], {}
    for part in parts:
        key, _, text = part.rpartition("=")
        try:
            value = int(text) if text.strip().isdecimal() else float(text)
        except ValueError:
            raise ValueError(f"in the training {spec!r}, {text!r} is not a number") from None
        if key:
            options[key.strip()] = value
        else:
            values.append(value)
    return name, values, options


def make_training(spec: str = "qpsk", *values: float, **options: float) -> ComplexArray:
    """A named training at unit mean power.

    `make_training("zc", 63, root=25)` and `make_training("zc:63,root=25")` are the same.
    Every name also takes `sps` and `rolloff`, as `shape_training` does.
    """
    name, spec_values, spec_options = _parse_spec(spec)
    settings: dict[str, Any] = spec_options | options
    shaping = {key: settings.pop(key) for key in ("sps", "rolloff") if key in settings}
    signature = inspect.signature(GENERATORS[name])
    try:
        signature.bind(*spec_values, *values, **settings)
    except TypeError as error:
        known = ", ".join([*signature.parameters, "sps", "rolloff"])
        raise ValueError(f"the training {name} takes {known}: {error}") from None
    symbols = GENERATORS[name](*spec_values, *values, **settings)
    return shape_training(symbols, **{"sps": 1, **shaping})


def shape_training(symbols: Training, sps: int, rolloff: float = 0.35) -> ComplexArray:
    """Root-raised-cosine shaping, from the first symbol's peak to the last one's.

    Beyond those peaks a received waveform is mostly its unknown neighbours, so it is left out.
    """
    training = unit_training(symbols)
    sps = whole_number("sps", sps, 1, MAX_SPS)
    if sps == 1:
        return training
    length = whole_number(
        "the shaped training's length", (len(training) - 1) * sps + 1, 2, MAX_TRAINING
    )
    return unit_training(shape_symbols(training, sps, rolloff)[HALF_SPAN * sps :][:length])


def unit_training(training: Training) -> ComplexArray:
    """A checked complex128 vector of unit mean power."""
    if isinstance(training, str):
        return make_training(training)
    array = numeric_array("the training", training)
    if array.size == 0:
        raise ValueError("the training is empty")
    if array.size > MAX_TRAINING:
        raise ValueError(f"the training has {array.size} samples; the limit is {MAX_TRAINING}")
    if array.size != max(array.shape, default=1):
        raise ValueError(f"the training must be one sequence, but its shape is {array.shape}")
    vector = array.astype(np.complex128).ravel()
    if not np.isfinite(vector).all():
        raise ValueError("the training holds NaN or infinite values")
    if not vector.any():
        raise ValueError("the training is all zeros")
    if len(vector) < 3 or np.count_nonzero(vector) < 2:
        raise ValueError("the training is too short: it needs 3 samples, 2 of them not zero")
    vector /= np.abs(vector).max()
    return vector / np.sqrt(np.mean(np.abs(vector) ** 2))


def time_moments(training: ComplexArray) -> tuple[float, float]:
    """The centre of the training's energy, and S, the sum of |t|^2 (n - centre)^2."""
    n = np.arange(len(training))
    power = np.abs(training) ** 2
    centre = float(np.mean(n * power))
    return centre, float(np.sum(power * (n - centre) ** 2))
