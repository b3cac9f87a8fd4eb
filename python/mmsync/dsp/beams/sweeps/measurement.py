# SPDX-License-Identifier: GPL-3.0-or-later
"""From a sweep's frames to the CFO that they share, and each frame's taps."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from .... import _kernels
from ...algebra import energy_of
from ...checks import ComplexArray, IntArray
from ...estimation.channel import Channel
from ...estimation.fit import Fit
from ...estimation.priors.choice import prior_for
from ...interruption import checkpoint
from ...settings import CfoRange, ModelSettings
from ...threads import single_threaded_blas
from ..paths.result import DELAY_STEP, Taps

_FARTHEST = 64  # samples of delay on each side, and a quarter of the training at the most
_FALSE_TAP = 1e-3
_WEAKEST_SHAPE = 0.1  # of the best match that a delay has with the taps
_CLEAR_LEAD = 12.0  # nats; with less, a chirp's delay and CFO could trade places
_NOTABLE = 0.1  # of the fitted power, in a path that is too late to be fitted
_SHORTEST_OVERLAP, _SINC_REACH = 8, 16  # samples
_FALSE_PATH_BEYOND = 1e-9
_BATCH = 2**21  # samples


def reach_of(length: int) -> int:
    """The longest delay that is fitted with a training of that length."""
    return min(length // 4, _FARTHEST)


class Peak(NamedTuple):
    lag: int
    cfo: float
    is_heard: bool  # noise would seldom reach it at any of the lags and CFOs


def strongest_lag(rows: ComplexArray, training: ComplexArray, cfos: CfoRange, inside: bool) -> Peak:
    """Of rows that reach equally far to each side of where the training is due.

    They are `inside` a stream, or else padded with zeros. Lag 0 wins a tie.
    """
    length, reach = len(training), (rows.shape[1] - len(training)) // 2
    centred = training * np.exp(2j * np.pi * cfos.center_cfo * np.arange(length))
    windows = sliding_window_view(rows, length, axis=1).swapaxes(0, 1)
    batches = np.array_split(windows, min(-(-windows.size // _BATCH), len(windows)))
    found, caught = [], []
    for batch in batches:
        checkpoint()
        cfo, gains, _ = _kernels.fit(
            np.ascontiguousarray(batch), centred, cfos.max_cfo, 2, False, None
        )
        found += cfo.tolist()
        caught += (length * energy_of(gains)).tolist()
    lags = np.arange(-reach, reach + 1)
    energies = np.array(caught) * (1 if inside else length / (length - np.abs(lags)))
    best = int(np.argmax(caught))
    noise = max(energy_of(rows[:, reach : reach + length]).sum() - caught[reach], 0) / (
        len(rows) * (length - 1)
    )
    if caught[best] - caught[reach] < _CLEAR_LEAD * noise:
        best = reach
    cells = len(lags) * max(4 * length * cfos.max_cfo, 1)
    heard = energies[best] > noise * special.gammainccinv(len(rows), _FALSE_TAP / cells)
    return Peak(int(lags[best]), cfos.center_cfo + found[best], bool(heard))


def _correlations(rows: ComplexArray, training: ComplexArray, lags: IntArray) -> ComplexArray:
    size = fft.next_fast_len(2 * len(training))
    return fft.ifft(fft.fft(rows, size) * fft.fft(training, size).conj())[:, lags]


def _path_beyond(channel: Channel, training: ComplexArray) -> str:
    """Names a strong path whose delay is not among those that can be fitted."""
    length, reach, left = len(training), reach_of(len(training)), channel.residual[0]
    others = np.arange(_SHORTEST_OVERLAP - length, length - _SHORTEST_OVERLAP + 1)
    others = others[np.abs(others) > reach]
    if not len(others):
        return ""
    products = _correlations(left, training, others)
    overlap = length - np.abs(others)
    caught, noise = energy_of(products.T) / overlap, energy_of(left.ravel()) / left.size + 1e-300
    k = int(caught.argmax())
    certain = caught[k] > noise * special.gammainccinv(len(left), _FALSE_PATH_BEYOND)
    power = (caught[k] - noise * len(left)) / overlap[k]
    fitted = energy_of(channel.signal.ravel()) - noise * len(left)
    if not certain or power < _NOTABLE * fitted / length:
        return ""
    return (
        f"a path arrives at {others[k]:+} samples, but this training fits only those within "
        f"±{reach}; move the start, or use a longer training"
    )


class Measured(NamedTuple):
    taps: Taps
    cfo: float
    cfo_var: float
    doubt: str = ""


def _between_the_samples(taps: Taps) -> Taps:
    """From the shapes at whole delays, to those at the delays that a path may have."""
    strength = energy_of(taps.shapes)
    first, last = taps.delays[strength >= _WEAKEST_SHAPE * strength.max()][[0, -1]]
    delays = np.arange(first - 0.5, last + 0.5, DELAY_STEP)
    return taps._replace(delays=delays, shapes=np.sinc(taps.delays - delays[:, None]) @ taps.shapes)


def measure(
    white: ComplexArray, training: ComplexArray, cfos: CfoRange, near: float | None
) -> Measured:
    """Of whitened (frames, chains, N). `near` is a CFO to refine instead of searching the range.

    The frames share their CFO and their delays, so they are fitted as one with many chains.
    """
    length, reach = len(training), reach_of(len(training))
    y = white.reshape(-1, length)
    y = y - y.mean(axis=1, keepdims=True)
    lag = 0
    if near is None:
        lag, near, _ = strongest_lag(np.pad(y, [(0, 0), (reach, reach)]), training, cfos, False)
    prior = prior_for(training[None], "auto", reach, lag)
    settings = ModelSettings(
        max_cfo=cfos.max_cfo, center_cfo=cfos.center_cfo, noise="common", phase_noise=0
    )
    with single_threaded_blas():
        channel = Fit(prior, len(y), settings)(y[None], np.array([near]), with_dc=True)
        readers = channel.readers(prior)
    cfo, has_echoes = float(channel.cfo[0]), lag != 0 or channel.terms.profile[0] != prior.papers
    turn = np.exp(2j * np.pi * cfo * np.arange(length))
    readers = np.linalg.qr((readers * turn - np.mean(readers * turn, axis=1, keepdims=True)).T)[0]
    farthest = min(reach + _SINC_REACH, length - 1) * has_echoes
    lags = np.arange(-farthest, farthest + 1)
    values = (y @ readers.conj()).reshape(*white.shape[:2], -1)
    shapes = _correlations(readers.T, training * turn, lags).conj().T
    taps = Taps(values, 1.0 * lags, shapes, float(channel.noise_var.mean())).compressed()
    return Measured(
        _between_the_samples(taps) if has_echoes else taps,
        cfo,
        float(channel.cfo_var[0]) * (cfos.max_cfo > 0),
        _path_beyond(channel, training),
    )
