# SPDX-License-Identifier: GPL-3.0-or-later
"""From a sweep's frames to the CFO that they share, and each frame's taps."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from ... import _kernels
from ..algebra import energy_of
from ..checks import ComplexArray, FloatArray, IntArray
from ..interruption import checkpoint
from ..settings import CfoRange
from .paths import DELAY_STEP, Taps

_FARTHEST = 64  # samples of delay on each side, and a quarter of the training at the most
_FALSE_TAP = 1e-3
_CFO_STEP = 1e-3  # cycles over the training, between the points of a parabola
_LONGEST_MOVE, _SETTLED_MOVE = 200, 5  # such steps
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


def _columns(training: ComplexArray, lags: IntArray, rows: slice, cfo: float) -> ComplexArray:
    """(lags, rows): delayed copies at that CFO, without their mean, since the radio adds DC."""
    n, most = np.arange(len(training))[rows], int(np.abs(lags).max())
    copies = np.pad(training, most)[n - lags[:, None] + most] * np.exp(2j * np.pi * cfo * n)
    return copies - copies.mean(axis=1, keepdims=True)


def _lags(y: ComplexArray, training: ComplexArray, cfo: float) -> IntArray:
    """Those that hold energy in the rows of y together, found one at a time."""
    reach = reach_of(len(training))
    lags = np.arange(-reach, reach + 1)
    columns = _columns(training, lags, slice(None), cfo)
    products, gram = y @ columns.conj().T, columns.conj() @ columns.T
    left_over = float(energy_of(y.ravel()))
    chosen: list[int] = []
    floor, least = 1e-9 * left_over, 1e-3 * len(training)
    threshold = special.gammainccinv(len(y), _FALSE_TAP / len(lags))
    for count in range(1, reach + 2):
        norms = np.diag(gram).real
        energies = energy_of(products.T) / np.maximum(norms, least) * (norms > least)
        k = int(energies.argmax())
        noise = max(left_over - energies[k], floor) / (len(y) * (len(training) - 1 - count))
        if not chosen and energies[k] - energies[reach] < _CLEAR_LEAD * noise:
            k = reach
        if energies[k] <= threshold * noise:
            break
        chosen.append(lags[k])
        left_over -= energies[k]
        products = products - np.outer(products[:, k], gram[:, k]) / max(norms[k], least)
        gram = gram - np.outer(gram[:, k], gram[k]) / max(norms[k], least)
    return np.sort(chosen or [0])


def _path_beyond(y: ComplexArray, training: ComplexArray, lags: IntArray, cfo: float) -> str:
    """Names a strong path whose delay is not among those that can be fitted."""
    length, reach = len(training), reach_of(len(training))
    basis = np.linalg.qr(_columns(training, lags, slice(None), cfo).T)[0]
    fitted = y @ basis.conj()
    left, size = y - fitted @ basis.T, fft.next_fast_len(2 * length)
    template = training * np.exp(2j * np.pi * cfo * np.arange(length))
    others = np.arange(_SHORTEST_OVERLAP - length, length - _SHORTEST_OVERLAP + 1)
    others = others[np.abs(others) > reach]
    if not len(others):
        return ""
    products = fft.ifft(fft.fft(left, size) * fft.fft(template, size).conj())[:, others]
    overlap = length - np.abs(others)
    caught, noise = energy_of(products.T) / overlap, energy_of(left.ravel()) / left.size + 1e-300
    k = int(caught.argmax())
    certain = caught[k] > noise * special.gammainccinv(len(y), _FALSE_PATH_BEYOND)
    power = (caught[k] - noise * len(y)) / overlap[k]
    if not certain or power < _NOTABLE * (energy_of(fitted.ravel()) - noise * fitted.size) / length:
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


def measure(
    white: ComplexArray, training: ComplexArray, cfos: CfoRange, near: float | None
) -> Measured:
    """Of whitened (frames, chains, N). `near` is a CFO to refine instead of searching the range."""
    length, reach = len(training), reach_of(len(training))
    y = white.reshape(-1, length)
    y = y - y.mean(axis=1, keepdims=True)
    if near is None:
        near = strongest_lag(np.pad(y, [(0, 0), (reach, reach)]), training, cfos, False).cfo
    cfo, lags = float(near), np.zeros(0, int)
    for _ in range(2):  # echoes bias a one-tap CFO, which in turn looks like more echoes
        if len(lags) == 1:
            break
        lags = _lags(y, training, cfo)
        rows = slice(
            max(lags[-1], 0), length + min(lags[0], 0)
        )  # where no copy reaches unknown samples
        used = y[:, rows] - y[:, rows].mean(axis=1, keepdims=True)
        step = _CFO_STEP / length
        for _ in range(6):
            bases = (
                np.linalg.qr(_columns(training, lags, rows, cfo + k * step).T)[0]
                for k in (-1, 0, 1)
            )
            low, top, high = (energy_of((used @ basis.conj()).ravel()) for basis in bases)
            bend = max(2 * top - low - high, 1e-20 * top, 1e-300)
            move = np.clip(0.5 * (high - low) / bend, -_LONGEST_MOVE, _LONGEST_MOVE)
            cfo = float(cfos.clip(cfo + step * move))
            if abs(move) < _SETTLED_MOVE:
                break

    basis = np.linalg.qr(_columns(training, lags, rows, cfo).T)[0]
    values = used @ basis.conj()
    freedom = len(y) * (used.shape[1] - 1 - len(lags))
    noise_var = float(energy_of((used - values @ basis.T).ravel())) / freedom
    noise_var = max(noise_var, 1e-13 * float(np.mean(np.abs(used) ** 2)), 1e-200)
    # The taps also fit some noise, which adds to the error.
    signal_share = max(1 - values.size * noise_var / (energy_of(values.ravel()) + 1e-300), 0.01)
    cfo_var = noise_var * step**2 / (bend * signal_share) * (cfos.max_cfo > 0)

    delays: FloatArray = (
        np.arange(lags[0] - 0.5, lags[-1] + 0.5, DELAY_STEP) if len(lags) > 1 else 1.0 * lags
    )
    whole = np.arange(lags[0] - _SINC_REACH, lags[-1] + _SINC_REACH + 1)
    whole = whole[np.abs(whole) < length]
    shapes = np.sinc(whole - delays[:, None]) @ (
        _columns(training, whole, rows, cfo) @ basis.conj()
    )
    taps = Taps(values.reshape(*white.shape[:2], -1), delays, shapes, noise_var)
    return Measured(
        taps.compressed(), cfo, min(cfo_var, 1 / 12), _path_beyond(y, training, lags, cfo)
    )
