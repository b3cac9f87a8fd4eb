# SPDX-License-Identifier: GPL-3.0-or-later
"""From a sweep's frames to one CFO and each frame's taps, and from those to the paths."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ... import _kernels
from ..algebra import energy_of, wrap_cfo
from ..checks import ComplexArray, FloatArray, IntArray, real_number
from ..notices import warn
from ..settings import CfoRange
from ..training.names import Training, unit_training
from .likelihood import Fit, Likelihood, Phases
from .paths import DELAY_STEP, Paths, Taps, checked_frames, describe, path_count
from .pursuit import Pursuit
from .sweep import Sweep

_FARTHEST = 16  # samples of delay on each side, and a quarter of the training at the most
_FALSE_TAP = 1e-3
_CFO_STEP = 1e-3  # cycles over the training, between the points of a parabola
_LONGEST_MOVE, _SETTLED_MOVE = 200, 5  # such steps
_UNWRAPS = 4.0  # deviations of the frames' own CFO within half a turn of the step between frames
_MISFIT = 4.0  # times the noise, that the paths may leave without a warning


def _columns(training: ComplexArray, lags: IntArray, rows: slice, cfo: float) -> ComplexArray:
    """(lags, rows): delayed copies at that CFO, without their mean, since the radio adds DC."""
    n = np.arange(len(training))[rows]
    copies = np.pad(training, _FARTHEST)[n - lags[:, None] + _FARTHEST] * np.exp(
        2j * np.pi * cfo * n
    )
    return copies - copies.mean(axis=1, keepdims=True)


def _lags(y: ComplexArray, training: ComplexArray, cfo: float) -> IntArray:
    """Those that hold energy in the rows of y together, found one at a time."""
    reach = min(len(training) // 4, _FARTHEST)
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
        k = int(energies.argmax()) if chosen else reach
        left_over -= energies[k]
        noise = max(left_over, floor) / (len(y) * (len(training) - 1 - count))
        if chosen and energies[k] <= threshold * noise:
            break
        chosen.append(lags[k])
        products = products - np.outer(products[:, k], gram[:, k]) / max(norms[k], least)
        gram = gram - np.outer(gram[:, k], gram[k]) / max(norms[k], least)
    return np.sort(chosen)


class Measured(NamedTuple):
    taps: Taps
    cfo: float
    cfo_var: float


def measure(
    white: ComplexArray, training: ComplexArray, cfos: CfoRange, near: float | None
) -> Measured:
    """Of whitened (frames, chains, N). `near` is a CFO to refine instead of searching the range."""
    length = len(training)
    y = white.reshape(-1, length)
    y = y - y.mean(axis=1, keepdims=True)
    if near is None:
        centred = training * np.exp(2j * np.pi * cfos.center_cfo * np.arange(length))
        near = cfos.center_cfo + _kernels.fit(y[None], centred, cfos.max_cfo, 2, True, None)[0][0]
    cfo, lags = float(near), np.zeros(0, int)
    for _ in range(2):  # echoes bias a one-tap CFO, which in turn looks like more echoes
        if len(lags) == 1:
            break
        lags = _lags(y, training, cfo)
        rows = slice(lags[-1], length + lags[0])  # where no copy reaches unknown samples
        used = y[:, rows] - y[:, rows].mean(axis=1, keepdims=True)
        step = _CFO_STEP / length
        for _ in range(6):
            bases = (
                np.linalg.qr(_columns(training, lags, rows, cfo + k * step).T)[0]
                for k in (-1, 0, 1)
            )
            low, top, high = (energy_of((used @ basis.conj()).ravel()) for basis in bases)
            bend = max(2 * top - low - high, 1e-300)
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

    delays = np.arange(lags[0] - 0.5, lags[-1] + 0.5, DELAY_STEP) if len(lags) > 1 else np.zeros(1)
    whole = np.arange(-_FARTHEST, _FARTHEST + 1)
    shapes = np.sinc(whole - delays[:, None]) @ (
        _columns(training, whole, rows, cfo) @ basis.conj()
    )
    taps = Taps(values.reshape(*white.shape[:2], -1), delays, shapes, noise_var)
    return Measured(taps.compressed(), cfo, min(cfo_var, 1 / 12))


def likelihood(sweep: Sweep, seen: Measured, coherent: bool) -> Likelihood:
    stepped = Phases.STEPPED if sweep.frames > 1 else Phases.KNOWN
    return Likelihood(
        sweep, seen.taps.values, seen.taps.noise_var, stepped if coherent else Phases.FREE
    )


def _joined_cfo(model: Likelihood, fit: Fit, seen: Measured, period: float) -> tuple[float, float]:
    """From the step between frames, if the frames' own CFO tells its whole turns."""
    if not 0 < 2 * _UNWRAPS * np.sqrt(seen.cfo_var) * period < 1:
        return seen.cfo, seen.cfo_var
    power: FloatArray = energy_of(fit.signal.reshape(len(fit.signal), -1))
    spread = power @ (model.order - np.average(model.order, weights=power)) ** 2
    cfo = seen.cfo + wrap_cfo(np.array(fit.step / (2 * np.pi) - seen.cfo * period)) / period
    return float(cfo), fit.variance / (2 * spread * (2 * np.pi * period) ** 2)


def leaves_much(model: Likelihood, fit: Fit) -> bool:
    return fit.variance > _MISFIT * model.least_variance


def report(model: Likelihood, fit: Fit, seen: Measured, period: float | None) -> Paths:
    found, cfo, cfo_var = describe(model, fit, seen.taps), seen.cfo, seen.cfo_var
    if period and len(found) and model.phases is Phases.STEPPED:
        cfo, cfo_var = _joined_cfo(model, fit, seen, period)
    notices = found._notices
    if leaves_much(model, fit):
        excess = fit.variance / model.least_variance
        notices += (
            f"the paths leave {10 * np.log10(excess):.0f} dB more than the noise; check the "
            "arrays, the beams and their order"
            + (", and that the frames are coherent" if model.phases is Phases.STEPPED else ""),
        )
    unit = np.sqrt(energy_of(seen.taps.shapes).max())  # of the taps, for a gain of 1
    return replace(
        found,
        cfo=cfo,
        cfo_std=float(np.sqrt(cfo_var)),
        noise_var=fit.variance / unit**2,
        _taps=found._taps / unit,
        _notices=notices,
    )


def sweep_training(training: Training) -> ComplexArray:
    t = unit_training(training)
    if len(t) < 8:
        raise ValueError(f"beam training needs a training of at least 8 samples, not {len(t)}")
    return t


def train_beams(
    r: ArrayLike,
    training: Training,
    *,
    rx: Any,
    tx: Any = None,
    combiners: ArrayLike | None = None,
    precoders: ArrayLike | None = None,
    coherent: bool = False,
    paths: int | str = "auto",
    max_cfo: float = 0.5,
    center_cfo: float = 0.0,
    period: float | None = None,
) -> Paths:
    """`find_paths` for the frames of one sweep, (frames, chains, N), with the CFO that they share.

    coherent: the frames are evenly spaced, and the oscillators run on between them. Their `period`
    in samples then also sharpens the CFO.
    """
    cfos, t = CfoRange.among(locals()), sweep_training(training)
    frames = checked_frames("r", r, f"frames, chains, {len(t)}", 3)
    if frames.shape[2] != len(t):
        raise ValueError(
            f"r must be (frames, chains, {len(t)}) to match the training, but the shape is "
            f"{frames.shape}"
        )
    period = None if period is None else real_number("period", period, len(t))
    sweep = Sweep(len(frames), frames.shape[1], rx, tx, combiners, precoders)
    seen = measure(sweep.whitening @ frames, t, cfos, None)
    model = likelihood(sweep, seen, coherent)
    found = report(model, Pursuit(model, path_count(paths)).best(), seen, period)
    warn(*found._notices)
    return found
