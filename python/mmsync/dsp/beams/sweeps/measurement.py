# SPDX-License-Identifier: GPL-3.0-or-later
"""From a sweep's frames to the CFO that they share, and each frame's taps."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, special

from .... import _kernels
from ...algebra import energy_of, hermitian, power_of
from ...checks import ComplexArray, IntArray
from ...estimation.channel import Channel
from ...estimation.fit import Fit
from ...estimation.priors.choice import prior_for
from ...estimation.priors.prior import Prior
from ...interruption import checkpoint
from ...settings import CfoRange, ModelSettings
from ...threads import single_threaded_blas
from ..paths.result import DELAY_STEP, Taps
from .gains import by_rows

_USUAL_REACH = 64  # samples of delay on each side, and a quarter of the training at the most
_FALSE_TAP = 1e-3
_WEAKEST_SHAPE = 0.1  # of the best match that a delay has with the taps
_CLEAR_LEAD = 12.0  # nats; with less, a chirp's delay and CFO could trade places
# Of the fitted power, in a far path that is fitted, and in one that is too far and warned of.
_FAINT, _NOTABLE = 0.004, 0.03
_SHORTEST_OVERLAP, _SINC_REACH = 8, 16  # samples
_FALSE_FAR_PATH = 1e-7
_MOST_FAR_LAGS, _MOST_SHAPES = 48, 12
_SHRUNK = 0.1  # the posterior may keep this little of a weak path's taps
_BATCH = 2**21  # samples


def reach_of(length: int) -> int:
    """The delays that the fit's prior covers. Later paths are looked for one by one."""
    return min(length // 4, _USUAL_REACH)


class Peak(NamedTuple):
    lag: int
    cfo: float
    is_heard: bool  # noise would seldom reach it at any of the lags and CFOs


def strongest_lag(rows: ComplexArray, training: ComplexArray, cfos: CfoRange, inside: bool) -> Peak:
    """Of rows that reach equally far to each side of where the training is due.

    They are `inside` a stream, or else padded with zeros. Lag 0 wins a tie.
    """
    length = training.shape[1]
    reach = (rows.shape[1] - length) // 2
    centred = training * np.exp(2j * np.pi * cfos.center_cfo * np.arange(length))
    windows = sliding_window_view(rows, length, axis=1).swapaxes(0, 1)
    found, each = np.empty((2, len(training), len(windows)))
    batch = max(_BATCH // windows[0].size, 1)
    for first, (k, own) in itertools.product(range(0, len(windows), batch), enumerate(centred)):
        checkpoint()
        some, own = slice(first, first + batch), own / np.sqrt(energy_of(own) / length)
        found[k, some], gains, _ = _kernels.fit(
            np.ascontiguousarray(windows[some]), own, cfos.max_cfo, 2, False, None
        )
        each[k, some] = length * energy_of(gains)
    caught, values = each.sum(axis=0), len(rows) * len(training)
    lags = np.arange(-reach, reach + 1)
    energies = caught * (1 if inside else length / (length - np.abs(lags)))
    best = int(np.argmax(caught))
    noise = max(energy_of(rows[:, reach : reach + length]).sum() - caught[reach], 0) / (
        len(rows) * length - values
    )
    if caught[best] - caught[reach] < _CLEAR_LEAD * noise:
        best = reach
    cells = len(lags) * max(4 * length * cfos.max_cfo, 1)
    heard = energies[best] > noise * special.gammainccinv(values, _FALSE_TAP / cells)
    return Peak(
        int(lags[best]), cfos.center_cfo + float(found[each[:, best].argmax(), best]), bool(heard)
    )


def _correlations(rows: ComplexArray, training: ComplexArray, lags: IntArray) -> ComplexArray:
    """(rows, the training's rows, lags)."""
    size = fft.next_fast_len(2 * training.shape[1])
    return fft.ifft(fft.fft(rows, size)[:, None] * fft.fft(training, size).conj())[..., lags]


def _delayed(training: ComplexArray, lags: IntArray) -> ComplexArray:
    """(the training's rows, lags, N)."""
    length = training.shape[1]
    return np.pad(training, [(0, 0), (length, length)])[
        :, length + np.arange(length) - lags[:, None]
    ]


def _beside(rows: ComplexArray, basis: ComplexArray) -> ComplexArray:
    """Without DC, and without what the orthonormal columns hold."""
    rows = rows - rows.mean(axis=-1, keepdims=True)
    return rows - rows @ basis.conj() @ basis.T


def _far_lags(
    left: ComplexArray, training: ComplexArray, fitted: float, reach: int
) -> tuple[IntArray, str]:
    """Those in the residual's rows beyond the prior's reach; and a warning of a path that overlaps
    less than half of the frame. `fitted` is the signal's energy so far."""
    length, found = training.shape[1], list[int]()
    lags = np.arange(_SHORTEST_OVERLAP - length, length - _SHORTEST_OVERLAP + 1)
    lags, values = lags[np.abs(lags) > reach], len(left) * len(training)
    overlap, basis = length - np.abs(lags), np.empty((length, 0))
    while len(lags) and len(found) < min(_MOST_FAR_LAGS, length // (8 * len(training))):
        caught = power_of(_correlations(left, training, lags)).sum(axis=(0, 1)) / overlap
        k, noise = int(caught.argmax()), energy_of(left.ravel()) / left.size + 1e-300
        share = (caught[k] - noise * values) * length / overlap[k] / max(fitted, 1e-300)
        if caught[k] < noise * special.gammainccinv(values, _FALSE_FAR_PATH) or share < _FAINT:
            break
        if abs(lags[k]) > length // 2:
            return np.array(found, int), (
                f"a path arrives at {lags[k]:+} samples, but this training fits only those within "
                f"±{length // 2}; move the start, or use a longer training"
            ) * bool(share > _NOTABLE)
        near = np.setdiff1d(lags[k] + np.arange(-1, 2), found)  # it may lie between two samples
        if not len(near):
            break
        found += near.tolist()
        more = np.linalg.qr(_beside(_delayed(training, near).reshape(-1, length), basis).T)[0]
        left, basis = _beside(left, more), np.hstack([basis, more])
    return np.array(found, int), ""


class Measured(NamedTuple):
    taps: Taps
    cfo: float
    cfo_var: float
    doubt: str = ""


def _between_the_samples(taps: Taps) -> Taps:
    """From the shapes at whole delays, to those at the delays that a path may have."""
    strength = energy_of(taps.shapes)
    near = taps.delays[strength >= _WEAKEST_SHAPE * strength.max()]
    delays = (near[:, None] + np.arange(-0.5, 0.5, DELAY_STEP)).ravel()
    return taps._replace(delays=delays, shapes=np.sinc(taps.delays - delays[:, None]) @ taps.shapes)


def _filters(channel: Channel, prior: Prior, far: IntArray) -> tuple[ComplexArray, IntArray]:
    """The few shapes (any, lags) of which all the impulse responses are mixed, and the lags."""
    impulses = prior.impulse(channel.taps(prior)[0])
    near = prior.first_lag + np.arange(impulses.shape[-1])
    _, strengths, shapes = np.linalg.svd(impulses.reshape(-1, len(near)), full_matrices=False)
    noise = np.sqrt(channel.noise_var.mean() / prior.length * impulses[..., 0].size)
    count = np.count_nonzero(strengths > max(_SHRUNK * noise, 1e-3 * strengths[0]))
    shapes = shapes[: min(max(count, 1), _MOST_SHAPES, prior.length // (3 * prior.tx) or 1)]
    heard = np.abs(near) < prior.length
    return linalg.block_diag(shapes[:, heard], np.eye(len(far))), np.r_[near[heard], far]


def _row_by_row(
    sent: ComplexArray, turn: ComplexArray, filters: ComplexArray, lags: IntArray
) -> ComplexArray:
    """Readers (rows of the training, filters, N), each of which hears one row alone and has about
    unit noise. `filters` are (any, lags)."""
    heard = (filters @ _delayed(sent, lags)).reshape(-1, len(turn)) * turn
    readers = np.linalg.pinv(heard - heard.mean(axis=1, keepdims=True), 1e-3)
    readers = hermitian(readers).reshape(len(sent), len(filters), -1)
    noise, mixtures = np.linalg.eigh((readers @ hermitian(readers)).mean(axis=0))
    kept = noise > 1e-9 * noise[-1]
    return hermitian(mixtures[:, kept] / np.sqrt(noise[kept])) @ readers


def measure(
    white: ComplexArray, training: ComplexArray, cfos: CfoRange, near: float | None
) -> Measured:
    """Of whitened (frames, chains, N), for a training (rows, N). `near` is a CFO to refine instead
    of searching the range.

    The frames share their CFO and their delays, so they are fitted as one with many chains.
    """
    (rows, length), reach = training.shape, reach_of(training.shape[1])
    y = white.reshape(-1, length)
    y = y - y.mean(axis=1, keepdims=True)
    lag = 0
    if near is None:
        lag, near, _ = strongest_lag(np.pad(y, [(0, 0), (reach, reach)]), training, cfos, False)
    prior = prior_for(training, "auto", reach // rows, lag if rows == 1 else 0)
    settings = ModelSettings(
        max_cfo=cfos.max_cfo, center_cfo=cfos.center_cfo, noise="common", phase_noise=0
    )
    with single_threaded_blas():
        channel = Fit(prior, len(y), settings)(y[None], np.array([near]), with_dc=True)
    cfo, noise_var = float(channel.cfo[0]), float(channel.noise_var.mean())
    fitted = energy_of(channel.signal.ravel()) - noise_var * len(y)
    far, doubt = _far_lags(channel.residual[0], training, fitted, prior.reach)
    sent = training * (turn := np.exp(2j * np.pi * cfo * np.arange(length)))
    has_echoes = bool(lag or len(far) or channel.terms.profile[0] != prior.papers)
    farthest = min(np.abs(far).max(initial=reach) + _SINC_REACH, length - 1) * has_echoes
    lags = np.arange(-farthest, farthest + 1)
    if rows == 1:
        readers = np.vstack([channel.readers(prior), _delayed(training, far)[0]]) * turn
        readers = np.linalg.qr((readers - readers.mean(axis=1, keepdims=True)).T)[0].T[None]
    else:
        readers = _row_by_row(training, turn, *_filters(channel, prior, far))
    values = np.einsum("kn,rtn->krt", y, readers.conj()).reshape(*white.shape[:2], rows, -1)
    if len(far):  # the fit took those paths for noise
        basis = np.linalg.qr(readers.reshape(-1, length).T)[0]
        left = energy_of(_beside(y, basis).ravel()) / len(y) / max(length - 1 - basis.shape[1], 1)
        noise_var = min(noise_var, float(left))
    shapes = np.mean(
        [_correlations(own, row[None], lags)[:, 0] for own, row in zip(readers, sent, strict=True)],
        0,
    )
    shapes *= np.exp(-2j * np.pi * cfo * lags)  # a path delays the training, but not the CFO's turn
    taps = Taps(by_rows(values, rows), 1.0 * lags, hermitian(shapes), noise_var).compressed()
    cfo_var = float(channel.cfo_var[0]) * (cfos.max_cfo > 0)
    return Measured(_between_the_samples(taps) if has_echoes else taps, cfo, cfo_var, doubt)
