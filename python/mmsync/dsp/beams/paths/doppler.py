# SPDX-License-Identifier: GPL-3.0-or-later
"""Paths whose phases turn against each other during a sweep, as a moving user's do."""

import numpy as np
from scipy import fft, special

from ...algebra import energy_of, power_of
from ...interruption import checkpoint
from ..sweeps.sweep import Sweep
from .likelihood import Fit, Likelihood

_BATCH, _MOST_TRIED = 2**20, 2**26  # pairs of directions times Dopplers
_GRID_LOSS = 0.5  # of a path's nats, that the coarse grids and unsettled phases may miss
_FALSE_MOTION = 1e-3
_STILL = 0.02  # of the signal; if a fit leaves less, no moving path is looked for


def dopplers_of(sweep: Sweep) -> int:
    """That are searched: two for each turn over the sweep."""
    return fft.next_fast_len(2 * sweep.periods)


def with_a_moving_path(model: Likelihood, fit: Fit) -> tuple[Fit, float]:
    """The one that takes the most from the residual, and its nats."""
    sweep, residual = model.sweep, model.residual(fit)
    residual = residual @ np.linalg.svd(residual.reshape(-1, residual.shape[2]), False)[2][0].conj()
    grids = [manifold.grid(2) for manifold in sweep.manifolds]
    heard = sweep.combine(sweep.manifolds[0].response(grids[0]))
    sent = sweep.launch(sweep.manifolds[1].response(grids[1]))
    energy = power_of(heard).sum(axis=1).T @ power_of(sent)
    energy += 0.1 * energy.mean()
    # Each frame in its place in time; a missed one stays 0.
    times = np.rint(sweep.order + (sweep.periods - 1) / 2).astype(int)
    slots = times, np.arange(len(times)) - np.searchsorted(times, times)
    received, launched = (
        np.zeros((sweep.periods, sweep.rows, len(grid)), np.complex64) for grid in grids
    )
    received[slots], launched[slots] = (residual[:, None] @ heard.conj())[:, 0], sent.conj()
    size, best = dopplers_of(sweep), (-1.0, 0, 0, 0)
    batch = max(_BATCH // (size * len(grids[1])), 1)
    for first in range(0, len(grids[0]), batch):
        checkpoint()
        products = np.einsum("mra,mrd->adm", received[..., first : first + batch], launched)
        score = power_of(fft.fft(products, size)) / energy[first : first + batch, :, None]
        a, d, k = map(int, np.unravel_index(score.argmax(), score.shape))
        best = max(best, (float(score[a, d, k]), first + a, d, k))
    caught, a, d, k = best
    point, doppler = np.r_[grids[0][a], grids[1][d]][None], 2 * np.pi * fft.fftfreq(size)[[k]]
    atom = sweep.atoms(point, None, doppler)[:, :, 0, 0]
    gains = np.einsum("mi,mit->t", atom.conj(), model.residual(fit)) / energy[a, d]
    larger = fit._replace(
        points=np.vstack([fit.points, point]),
        gains=np.vstack([fit.gains, gains]),
        doppler=np.r_[np.zeros(len(fit.points)) if fit.doppler is None else fit.doppler, doppler],
    )
    return model.at(larger), caught / fit.variance


def motion_threshold(paths: int) -> float:
    """Nats by which Dopplers must better a fit of so many paths."""
    return float(special.gammainccinv(max(paths - 1, 1) / 2, _FALSE_MOTION))


def may_move(model: Likelihood, fit: Fit, threshold: float) -> bool:
    """Whether a fit without Dopplers shows that its paths, or a further one, have some."""
    sweep, paths = model.sweep, len(fit.points)
    if not model.shows_doppler or sweep.periods < 4 or model.freedom(paths + 1) < paths + 4:
        return False
    if paths > 1:
        free = model.at(fit._replace(doppler=np.zeros(paths)))
        gradient, fisher = model.posterior(free)
        if gradient @ model.solve(fisher, gradient, free) / 2 > motion_threshold(paths):
            return True
    left = (fit.variance - model.least_variance) * model.y.size
    tried = sweep.cells * dopplers_of(sweep) / 2 ** sweep.free.sum()
    if left < _STILL * energy_of(fit.signal.ravel()) or tried > _MOST_TRIED:
        return False
    larger, nats = with_a_moving_path(model, fit)
    return bool(larger.doppler[-1] and nats > _GRID_LOSS * (threshold + np.log(sweep.periods)) + 4)
