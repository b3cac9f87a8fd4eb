# SPDX-License-Identifier: GPL-3.0-or-later
"""What the SIMD kernels compute, each as a dense formula. The tests hold the kernels to these.

The twin of the correction kernel is `derotation.filter_and_sum`.
"""

from collections.abc import Callable

import numpy as np
from gnuradio.mmsync.dsp.algebra import diagonal, energy_of, hermitian, wrap_cfo
from gnuradio.mmsync.dsp.checks import ComplexArray, FloatArray, IntArray
from gnuradio.mmsync.dsp.detection.glrt import TapTest
from gnuradio.mmsync.dsp.training.spectrum import grid_size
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


def wilks(window: ComplexArray, basis: ComplexArray) -> tuple[float, float]:
    """-ln of Wilks' lambda for (chains, rows) against orthonormal (taps, rows), and the share
    of the best beam that the taps explain."""
    scatter, fitted = window @ hermitian(window), window @ hermitian(basis)
    explained = fitted @ hermitian(fitted)
    statistic = np.linalg.slogdet(scatter)[1] - np.linalg.slogdet(scatter - explained)[1]
    return statistic, np.linalg.eigvals(np.linalg.solve(scatter, explained)).real.max()


def tap_test(
    window: ComplexArray, test: TapTest, band: IntArray, cfo: float
) -> tuple[float, float]:
    """`wilks` on a window that is turned back, weighted, and cut to the band."""
    length = window.shape[-1]
    rows = window * np.exp(-2j * np.pi * cfo * np.arange(length)) * test.window
    return wilks(np.fft.fft(rows, grid_size(length))[:, band] if len(band) else rows, test.basis)


def colour(residual: ComplexArray, fitted: ComplexArray) -> float:
    """For a training that fills the band, and is shorter than 256 samples."""
    length = len(fitted)

    def lags(x: ComplexArray) -> ComplexArray:
        return np.correlate(x, x, "full")[length:] / np.vdot(x, x)

    significant = np.abs(lags(residual)) ** 2 > 6 / length
    in_frequency = 1 + 2 * np.vdot(lags(fitted), lags(residual) * significant).real
    power = np.abs(fitted) ** 2
    in_time = np.average(power, weights=np.abs(residual) ** 2) / power.mean()
    seen = max(in_frequency, 1) * max(in_time, 1)
    return seen + (seen - 1) * np.sqrt(seen / length)


def one_tap(window: ComplexArray, training: ComplexArray, cfo: float) -> dict[str, float]:
    """The one-tap fields of the GLRT, near one CFO of the grid, with any CFO allowed."""
    length, grid = len(training), grid_size(len(training))
    white = _orthonormal(window.astype(complex))
    matched = white * training.conj()
    best = _peak(lambda f: _power(matched, f), cfo - 1 / grid, cfo + 1 / grid)
    still = white * np.exp(-2j * np.pi * best * np.arange(length))
    match = still @ training.conj()
    beam = match.conj() @ still / np.linalg.norm(match)
    fitted = np.linalg.norm(match) / length * training
    cross = np.fft.fftshift(np.fft.fft(still, grid) * np.fft.fft(training, grid).conj(), axes=1)
    return {
        "grid_score": _power(matched, cfo) / length,
        "tap_score": _power(matched, best) / length,
        "tap_cfo": float(wrap_cfo(np.array(best))),
        "timing": _peak(lambda delay: _power(cross, -delay / grid), -1, 1),
        "colour": colour(beam - fitted, fitted),
        "whole_range_score": np.max(np.abs(np.fft.fft(beam * training.conj(), grid)) ** 2) / length,
    }


def without_a_tone(span: ComplexArray, piece: int, near: float) -> ComplexArray:
    """Less the tone that fits best when each piece counts inversely to the power that is left."""
    n, left = np.arange(len(span)), span
    for _ in range(2):
        weights = np.repeat(1 / energy_of(left.reshape(-1, piece)), piece)
        rows = (weights * span)[None]
        f = _peak(lambda f, rows=rows: _power(rows, f), near - 0.5 / len(n), near + 0.5 / len(n))
        tone = np.exp(2j * np.pi * f * n)
        left = span - tone * np.average(span * tone.conj(), weights=weights)
    return left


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


def wiener_phase(phase: FloatArray, weight: FloatArray, step_var: float) -> dict[str, float]:
    """Generalised least squares with the whole covariance matrix."""
    n = np.arange(len(phase))
    covariance = step_var * np.minimum.outer(n, n) + np.diag(1 / weight)
    design, precision = np.stack([np.ones(len(n)), n], axis=1), np.linalg.inv(covariance)
    information = design.T @ precision @ design
    variances = np.linalg.inv(information)
    first, slope = variances @ design.T @ precision @ phase
    residual = phase - first - slope * n
    return {
        "slope": slope,
        "slope_var": variances[1, 1],
        "first": first,
        "first_var": variances[0, 0],
        "misfit": residual @ precision @ residual,
        "log_det": np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1],
    }


def delay_profile(
    still: ComplexArray, basis: ComplexArray, to_profile: ComplexArray
) -> tuple[FloatArray, float]:
    """Of derotated (chains, rows), by way of the residual's eigenvectors."""
    fitted = still @ hermitian(basis)
    residual, directions = np.linalg.eigh(still @ hermitian(still) - fitted @ hermitian(fitted))
    fitted = hermitian(directions) @ fitted
    energy = energy_of(fitted)
    tried = 1 / (np.abs(residual) + energy.sum() * 2.0 ** -np.arange(41)[:, None])
    weights = next((each for each in tried if each @ energy >= 4), tried[-1])
    return weights @ np.abs(fitted @ to_profile) ** 2, weights @ residual
