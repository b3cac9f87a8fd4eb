# SPDX-License-Identifier: GPL-3.0-or-later
"""Following the transmitter's clock, within a sweep and from one sweep to the next."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ...algebra import energy_of, wrap_cfo
from ...checks import ComplexArray, FloatArray, IntArray
from ...history import History
from ...settings import CfoRange
from .measurement import reach_of, strongest_lag
from .sweep import Sweep

_MOST_CLOCK_ERROR = 120e-6
_STEPS = 4  # in a sample
_MOST_SUMS = 2**27  # in the search for a sweep's drift
_WIDEST = 1024  # samples on each side, in which a sweep that is due is looked for
_DRIFTS, _NOTABLE = 10.0, 0.02  # nats, and a share of the signal, that a drift must gain
_GUARD = 8  # samples, for the interpolation


class Place(NamedTuple):
    start: float  # of the strongest path in the first frame
    period: float
    cfo: float
    is_heard: bool


class Locator:
    """Finds the straight line along which a sweep's frames arrive."""

    def __init__(self, sweep: Sweep, training: ComplexArray, cfos: CfoRange, period: float) -> None:
        self._sweep, self._training, self._cfos, self.period = sweep, training, cfos, period
        self.widest = int(min(period / 2, _WIDEST))
        self.most_drift = min(
            _MOST_CLOCK_ERROR * period * (sweep.periods - 1), self.widest
        )  # samples
        self.margin = (
            self.widest + int(self.most_drift) + _GUARD + 2
        )  # that it reads around a sweep
        self.echoes = min(reach_of(training.shape[1]), self.widest)

    @property
    def may_drift(self) -> bool:
        return self.most_drift > 2 / _STEPS

    def _powers(self, wide: ComplexArray, cfo: float) -> FloatArray:
        """(frames, lags in steps) of the correlation, summed over the chains."""
        length, size = self._training.shape[1], fft.next_fast_len(wide.shape[2])
        template = self._training * np.exp(2j * np.pi * cfo * np.arange(length))
        spectra = np.hstack(fft.fft(wide, size) * fft.fft(template, size).conj()[:, None, None])
        frequencies, lags = cfo + wrap_cfo(fft.fftfreq(size) - cfo), wide.shape[2] - length
        early = np.exp(2j * np.pi * np.outer(np.arange(_STEPS) / _STEPS, frequencies))
        each = [(np.abs(fft.ifft(spectra * turn)[..., :lags]) ** 2).sum(axis=1) for turn in early]
        return np.stack(each, axis=-1).reshape(len(wide), -1) / length

    def __call__(
        self, history: History, due: float, reach: int, usual: float, cfo: float | None
    ) -> Place:
        """Within `reach` samples of `due`. `usual` is the period to assume unless another fits."""
        length, count = self._training.shape[1], np.arange(self._sweep.periods)
        starts, side = due + usual * count, reach + int(self.most_drift) + _GUARD
        whole = np.rint(starts).astype(np.int64)
        wide = self._sweep.whitened(history.frames(whole - side, length + 2 * side))
        wide -= wide.mean(axis=2, keepdims=True)
        # Loud traffic beside one frame must not outweigh the others.
        levels = energy_of(wide.reshape(len(wide), -1))
        wide /= np.sqrt(np.maximum(levels, np.median(levels)) + 1e-300)[:, None, None]
        is_heard = True
        if cfo is None:
            near = wide.reshape(-1, wide.shape[2])[:, _GUARD:-_GUARD]
            _, cfo, is_heard = strongest_lag(near, self._training, self._cfos, True)
        powers = self._powers(wide, cfo)
        offsets = np.arange(-reach * _STEPS, reach * _STEPS + 1)
        most = min(int(2 * self.most_drift), _MOST_SUMS // (2 * len(offsets) * len(count)))
        drifts = np.arange(-most, most + 1) / 2  # samples over the sweep
        sums = np.empty((len(drifts), len(offsets)))
        for k, drift in enumerate(drifts):
            line = np.rint(_STEPS * (side + starts - whole + drift * count / max(count[-1], 1)))
            sums[k] = powers[count[:, None], line.astype(int)[:, None] + offsets].sum(axis=0)
        straight = sums[most].max()
        noise = (
            max(energy_of(wide[..., side : side + length].ravel()) - sums.max(), 0)
            / wide[..., :length].size
        )
        drifted = sums.max() - straight > max(_DRIFTS * noise, _NOTABLE * straight)
        k = int(sums.max(axis=1).argmax()) if drifted else most
        period = usual + drifts[k] / max(count[-1], 1)
        return Place(due + offsets[sums[k].argmax()] / _STEPS, period, cfo, is_heard or drifted)


class Schedule:
    """Sweeps that are due at known times, by a clock that is not quite the receiver's."""

    def __init__(self, locate: Locator, start: float, sweep_period: float | None) -> None:
        self._locate, self._sweep_period = locate, sweep_period
        self._nominal = float(start)  # of the next sweep, by the receiver's clock
        self._first: tuple[float, float] | None = None  # the first heard: when due, how late
        self._last, self._late, self._clock_error = self._nominal, 0.0, 0.0
        self._is_sure = False  # of the clock, from two sweeps that shared a path

    @property
    def due(self) -> float:
        """The next sweep's start."""
        return self._nominal + self._late + self._clock_error * (self._nominal - self._last)

    @property
    def _leeway(self) -> float:
        return 2 * _MOST_CLOCK_ERROR * (self._nominal - self._last)

    def in_whole_samples(self, start: float) -> float:
        """From the nominal start."""
        return self._nominal + round(start - self._nominal)

    def find(self, history: History) -> Place:
        """The strongest path of the sweep that is due."""
        locate = self._locate
        reach = min(locate.echoes + int(np.ceil(self._leeway)), locate.widest)
        # Interpolation costs a little, so a drift of under half a sample is left alone.
        error = self._clock_error * (
            abs(self._clock_error) > _MOST_CLOCK_ERROR / (2 * locate.most_drift + 1e-9)
        )
        place = locate(history, self.due, reach, locate.period * (1 + error), None)
        return place._replace(
            start=self.in_whole_samples(place.start if place.is_heard else self.due)
        )

    def follow(self, seen: float, by_a_known_path: bool) -> float:
        """Sets the clock by where this sweep seems to start, and returns where it does."""
        start = self.due
        # A new path's delay is its own. Only if all paths keep changing must they set the clock.
        if self._first and (by_a_known_path or not self._is_sure):
            start += float(np.clip(seen - start, -self._leeway, self._leeway))
        self._is_sure = by_a_known_path
        self._last, self._late = self._nominal, start - self._nominal
        then, late = self._first = self._first or (self._nominal, self._late)
        slope = (self._late - late) / max(self._nominal - then, 1)
        self._clock_error = float(np.clip(slope, -_MOST_CLOCK_ERROR, _MOST_CLOCK_ERROR))
        return start

    def advance(self) -> None:
        self._nominal += self._sweep_period or np.inf


class Delays:
    """Each path's own, after its sweep's start. Any path that was seen before then tells a later
    sweep's start, whichever has become the strongest."""

    def __init__(self) -> None:
        self._known: dict[int, float] = {}
        self._of_the_strongest = 0.0

    def start_of(self, labels: IntArray, arrivals: FloatArray) -> tuple[float, bool]:
        """From the samples at which the paths arrive; and whether one of them was known."""
        for label, arrival in zip(labels.tolist(), arrivals.tolist(), strict=True):
            if label in self._known:
                return arrival - self._known[label], True
        return float(arrivals[0]) - self._of_the_strongest, False

    def learn(self, labels: IntArray, delays: FloatArray) -> None:
        self._known = dict(zip(labels.tolist(), delays.tolist(), strict=True))
        self._of_the_strongest = float(delays[0])
