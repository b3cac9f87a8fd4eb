# SPDX-License-Identifier: GPL-3.0-or-later
"""The filter that matches a payload's pulse, and the symbols behind a shaped training."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from ... import _kernels
from ..checks import ComplexArray, FloatArray
from ..training.names import shape_training
from ..training.pulse import HALF_SPAN, Shaping, pulse_at
from ..training.resampling import sinc_kernel
from ..training.rows import mix_of
from .layout import Layout
from .standards.standard import StandardLayout

_PHASES = 512  # in a symbol, which leaves an error of -60 dB
_TAIL = 2.5  # over the roll-off: symbols beyond which a raised cosine holds -50 dB
_LEAST_REACH = 4
_FEW_VALUES, _EXPLAINED = 8, 1e-3  # in a training of symbols; of its power, left by its own pulses
_SINC_REACH, _SINC_RAYS = 32, 16  # at one sample a symbol: for the clock, and for a ray's tails


def _pulse(shaping: Shaping) -> tuple[Callable[[FloatArray], FloatArray], float, int]:
    """As a function of samples from its middle; the samples and the symbols that it reaches."""
    sps = shaping.sps
    if sps == 1:
        return lambda n: sinc_kernel(n, _SINC_REACH), _SINC_REACH, _SINC_RAYS
    if shaping.pulse == "rect":  # a sample counts by its share inside the symbol
        return lambda n: np.clip((sps + 1) / 2 - np.abs(n), 0, 1), (sps + 1) / 2, _LEAST_REACH
    reach = int(np.clip(math.ceil(_TAIL / max(shaping.rolloff, 0.01)), _LEAST_REACH, HALF_SPAN))

    def faded(n: FloatArray) -> FloatArray:
        return pulse_at(n / sps, shaping.rolloff) * np.clip(reach - np.abs(n) / sps, 0, 1)

    return faded, reach * sps, reach


def pulse_spectrum(shaping: Shaping, count: int) -> FloatArray:
    """Its power at `numpy.fft.fftfreq(count)`, with a mean of 1."""
    power = np.abs(np.fft.fft(_pulse(shaping)[0](np.arange(count) - count // 2))) ** 2
    return power / power.mean()


class _MatchedFilter:
    """See `MatchedFilter` in include/gnuradio/mmsync/payload.h."""

    def __init__(self, shaping: Shaping) -> None:
        pulse, half, self.reach = _pulse(shaping)
        self.sps, self.branches = shaping.sps, 1 if shaping.sps == 1 else 2
        self.phases, self.width = math.ceil(_PHASES / self.sps), 16 * math.ceil(half / 8)
        n = np.arange(self.width) + 1 - self.width // 2
        self.taps = pulse(n - np.arange(self.phases + 1)[:, None] / self.phases) / self.sps

        fine = np.arange(-half, half, min(self.sps / 32, 0.25))

        def overlap(symbols: float) -> float:
            return float(pulse(fine) @ pulse(fine - symbols * self.sps) / np.sum(pulse(fine) ** 2))

        lags = np.arange(4 * self.reach) / 2 if self.branches > 1 else [0]
        self.noise_lags = np.array([overlap(lag) for lag in lags])
        self.slope = (overlap(0.95) - overlap(1.05)) / 0.1


@lru_cache(16)
def matched_filter(shaping: Shaping) -> _kernels.MatchedFilter:
    return _kernels.MatchedFilter(_MatchedFilter(shaping))


def symbols_of(training: ComplexArray, shaping: Shaping) -> tuple[ComplexArray, float]:
    """The symbols whose pulses come nearest to it, at unit mean power; and the share they leave."""
    from scipy import sparse  # slow to import
    from scipy.sparse.linalg import lsqr

    sps, time = shaping.sps, np.arange(len(training))[:, None] / shaping.sps
    if sps == 1:
        return training, 0.0
    if shaping.pulse == "rect":
        count, which = max(round(len(training) / sps), 1), (time + 1e-9).astype(int)
        weights = np.ones(which.shape)
    else:
        count = math.ceil(len(training) / sps - 1e-9)
        which = time.astype(int) + np.arange(-HALF_SPAN, HALF_SPAN + 1)
        weights = pulse_at(time - which, shaping.rolloff)
    inside = (which >= 0) & (which < count)
    pulses = sparse.csr_matrix(
        (weights[inside], (np.nonzero(inside)[0], which[inside])), (len(training), count), complex
    )
    symbols, _, _, left, *_ = lsqr(pulses, training)
    return symbols / np.sqrt(np.mean(np.abs(symbols) ** 2) + 1e-300), (
        left / np.linalg.norm(training)
    ) ** 2


def _is_still_symbols(training: ComplexArray, shaping: Shaping) -> bool:
    """Of random symbols, the pulses explain only one part in `sps`. They do explain a run of equal
    ones, but a shaped word has many values, unless its pulses are square."""
    left = symbols_of(training, shaping)[1]
    if left > (1 - 1 / shaping.sps) / 2:
        return True
    values = np.unique(np.round(training / np.abs(training).max(), 4))
    if left < _EXPLAINED or len(values) > _FEW_VALUES:
        return False
    changes = np.flatnonzero(np.abs(np.diff(training)) > 1e-4 * np.abs(training).max())
    return bool(np.any(np.diff(changes) < math.floor(shaping.sps)))


def shaped_like_the_payload(
    training: ComplexArray, own: Shaping, given: Mapping[str, Any], layout: Layout | None = None
) -> tuple[ComplexArray, Shaping]:
    """The payload's shaping is the training's own, unless it is given. A training that is still
    symbols then gets it too. A standard's preamble tells the rate by its length."""
    shaping = own._replace(**given)
    if own.sps == 1 < shaping.sps and _is_still_symbols(mix_of(training), shaping):
        training = shape_training(training, shaping.sps, shaping.rolloff, pulse=shaping.pulse)
    if isinstance(layout, StandardLayout) and not layout.fft:
        samples, symbols = training.shape[-1], len(layout.preamble)
        if shaping.sps == 1 and "sps" not in given:
            shaping = shaping._replace(sps=max(round(samples / symbols, 2), 1))
        if abs(samples / shaping.sps - symbols) > 2:
            raise ValueError(
                f"the layout {layout.name} needs its whole preamble as the training: {symbols} "
                f"symbols, not {samples / shaping.sps:.0f}; give the training {layout.name}"
            )
    return training, shaping
