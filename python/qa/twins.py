# SPDX-License-Identifier: GPL-3.0-or-later
"""What the C++ kernels compute, in plain NumPy. The tests hold the kernels to these.

The twin of the correction kernel is `derotation.filter_and_sum`.
"""

from collections.abc import Callable

import numpy as np
from gnuradio.mmsync.dsp.algebra import diagonal, energy_of, hermitian, wrap_cfo
from gnuradio.mmsync.dsp.checks import ComplexArray, FloatArray, IntArray
from gnuradio.mmsync.dsp.detection.search import Inspections
from scipy import optimize

_LOADING = 1e-10


def _orthonormal(windows: ComplexArray) -> ComplexArray:
    scatter = windows @ hermitian(windows)
    loading = (_LOADING * diagonal(scatter) + 1e-70)[..., None] * np.eye(scatter.shape[-1])
    return np.linalg.solve(np.linalg.cholesky(scatter + loading), windows)


def _power(rows: ComplexArray, f: float) -> float:
    return float(np.sum(np.abs(rows @ np.exp(-2j * np.pi * f * np.arange(rows.shape[-1]))) ** 2))


def _peak(function: Callable[[float], float], low: float, high: float) -> float:
    found = optimize.minimize_scalar(
        lambda x: -function(x), bounds=(low, high), method="bounded", options={"xatol": 1e-12}
    )
    return float(found.x)


def score_surface(
    samples: ComplexArray, training: ComplexArray, cfos: FloatArray, piece: int = 1
) -> FloatArray:
    """X^H R^-1 X / N for every whole window and CFO, (windows, CFOs).

    The CFO's phase is held over each `piece` samples.
    """
    length = len(training)
    windows = np.lib.stride_tricks.sliding_window_view(samples.astype(complex), length, axis=1)
    steps = np.arange(length) // piece * piece
    templates = training[:, None] * np.exp(2j * np.pi * np.outer(steps, cfos))
    matched = _orthonormal(windows.swapaxes(0, 1)) @ templates.conj()
    return (np.abs(matched) ** 2).sum(axis=1) / length


def inspect(
    window: ComplexArray, training: ComplexArray, grid: int, band: IntArray, cfo: float
) -> Inspections:
    """One window, (chains, N), near one CFO of the grid, with the whole range allowed."""
    length = len(training)
    white = _orthonormal(window.astype(complex))
    matched = white * training.conj()
    best = _peak(lambda f: _power(matched, f), cfo - 1 / grid, cfo + 1 / grid)

    still = white * np.exp(-2j * np.pi * best * np.arange(length))
    match = still @ training.conj()
    beam = match.conj() @ still / np.linalg.norm(match)
    residual = beam - np.linalg.norm(match) / length * training

    def lags(x: ComplexArray) -> ComplexArray:
        return np.correlate(x, x, "full")[length:] / np.vdot(x, x)

    significant = length * np.abs(lags(residual)) ** 2 > 6
    in_frequency = 1 + 2 * np.vdot(lags(training), lags(residual) * significant).real
    in_time = np.average(np.abs(training) ** 2, weights=np.abs(residual) ** 2)
    cross = np.fft.fftshift(np.fft.fft(still, grid) * np.fft.fft(training, grid).conj(), axes=1)
    in_band, wanted = np.fft.fft(still, grid)[:, band], np.fft.fft(training, grid)[band]
    values = (
        _power(matched, cfo) / length,
        _power(matched, best) / length,
        wrap_cfo(np.array(best)),
        _peak(lambda delay: _power(cross, -delay / grid), -1, 1),
        max(in_frequency, 1) * max(in_time, 1),
        np.max(np.abs(np.fft.fft(beam * training.conj(), grid)) ** 2) / length,
        energy_of(_orthonormal(in_band) @ wanted.conj()) / energy_of(wanted) if len(band) else 1.0,
    )
    return Inspections(*map(np.asarray, values))


def fit(
    frame: ComplexArray, training: ComplexArray, pad: int, refine: bool
) -> tuple[float, ComplexArray]:
    """CFO and gains of one frame, (chains, N), from the periodogram's highest bin."""
    matched = frame * training.conj()
    size = pad * len(training)
    power = (np.abs(np.fft.fft(matched, size)) ** 2).sum(axis=0)
    top = int(power.argmax())
    before, at, after = power.take([top - 1, top, top + 1], mode="wrap")
    cfo = (top + 0.5 * (before - after) / (before - 2 * at + after)) / size
    if refine:
        cfo = _peak(lambda f: _power(matched, f), cfo - 0.5 / size, cfo + 0.5 / size)
    gain = (matched * np.exp(-2j * np.pi * cfo * np.arange(len(training)))).mean(axis=1)
    return float(wrap_cfo(np.array(cfo))), gain


def box_muller(level: IntArray, turn: IntArray) -> ComplexArray:
    """CN(0, 1) from random int32 values."""
    return np.sqrt(-np.log(np.abs(level + 0.5) / 2**31)) * np.exp(1j * np.pi * turn / 2**31)
