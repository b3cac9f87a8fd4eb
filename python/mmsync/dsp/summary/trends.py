# SPDX-License-Identifier: GPL-3.0-or-later
"""Least-squares trends whose error bars allow for outliers and for slow wander."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..checks import BoolArray, FloatArray

_OUTLYING = 5.0  # deviations
_DEVIATIONS_PER_MAD = 1.4826
_STRETCHES = 8  # whose means show a wander that the model lacks
_WALKS = np.r_[0, np.geomspace(1e-7, 1e4, 34)]  # over one usual step, against the white variance
_ODDS_OF_NONE = 4.0
_NO_WEIGHT = 1e12  # times a step's variance


class Trend(NamedTuple):
    values: FloatArray
    covariance: FloatArray
    kept: BoolArray
    scatter: float  # the residual's RMS, over what the points' own error bars say
    walk: float = 0.0  # the variance of a random walk, for each unit of the span

    @property
    def std(self) -> FloatArray:
        return np.sqrt(np.diag(self.covariance))


def _solved(design: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Of whitened data: the values, their covariance and the residual."""
    norms = np.linalg.norm(design, axis=0) + 1e-300
    covariance = np.linalg.pinv((design / norms).T @ (design / norms)) / np.outer(norms, norms)
    values = covariance @ (design.T @ y)
    return values, covariance, y - design @ values


def _inflation(residual: FloatArray, unknowns: int) -> float:
    """By how much a whitened residual raises the variances: its own, or that of its stretches."""
    freedom = len(residual) - unknowns
    own = max(residual @ residual / freedom, 1) if freedom > 0 else 1.0
    if len(residual) < 3 * _STRETCHES:
        return own
    slow = sum(each.sum() ** 2 / len(each) for each in np.array_split(residual, _STRETCHES))
    freedom = _STRETCHES - unknowns
    return float(slow / freedom if slow > own * special.chdtri(freedom, 0.01) else own)


def _inliers(residual: FloatArray) -> BoolArray:
    spread = max(_DEVIATIONS_PER_MAD * np.median(np.abs(residual - np.median(residual))), 1)
    return np.abs(residual - np.median(residual)) < _OUTLYING * spread


def fit_line(x: FloatArray, y: FloatArray, std: FloatArray, sloped: bool) -> Trend:
    """The value at x = 0, and the slope if it is `sloped`."""
    design = np.c_[np.ones(len(x)), x][:, : 1 + sloped]
    half = len(x) // 2  # the median of slopes between the halves starts it off
    slope = (
        np.median((y[half:][:half] - y[:half]) / (x[half:][:half] - x[:half] + 1e-9))
        if sloped
        else 0
    )
    level = y - slope * x
    kept = _inliers((level - np.median(level)) / std)
    for _ in range(2):
        values, covariance, residual = _solved(design[kept] / std[kept, None], y[kept] / std[kept])
        used, kept = kept, _inliers((y - design @ values) / std)
    scatter = float(np.sqrt(np.mean(residual**2)))
    return Trend(values, covariance * _inflation(residual, len(values)), used, scatter)


def fit_steps(
    design: FloatArray, steps: FloatArray, variances: FloatArray, spans: FloatArray, kept: BoolArray
) -> Trend:
    """Of the differences between neighbouring points, which hold white noise of those variances
    and a random walk over those spans. The walk has the best restricted likelihood.

    A step that is not `kept` is a break, beyond which the points may lie at any level.
    """
    white, unit = variances[:-1] + variances[1:], np.median(variances) / np.median(spans)
    freedom = max(kept.sum() - design.shape[1], 1)

    def tried(walk: float) -> tuple[float, float, FloatArray, FloatArray, FloatArray]:
        diagonal = (white + walk * unit * spans) * np.where(kept, 1, _NO_WEIGHT)
        root = linalg.cholesky_banded(np.array([diagonal, -variances[1:]]), lower=True)
        both = linalg.solve_banded((1, 0), root, np.c_[design, steps] * kept[:, None])[kept]
        values, covariance, residual = _solved(both[:, :-1], both[:, -1])
        energy = residual @ residual
        scale = max(energy / freedom, 1)
        nats = -np.log(root[0, kept]).sum() - (freedom * np.log(scale) + energy / scale) / 2
        return (
            nats + np.linalg.slogdet(covariance)[1] / 2,
            walk * unit * scale,
            values,
            covariance,
            residual,
        )

    trials = [tried(walk) for walk in _WALKS]
    # A walk too slight to prove can still outweigh the noise, so its levels are averaged over.
    prior = np.r_[np.log(_ODDS_OF_NONE * len(_WALKS)), np.zeros(len(_WALKS) - 1)]
    chances = special.softmax([trial[0] for trial in trials] + prior)
    _, walk, values, _, residual = trials[chances.argmax()]
    each = [
        np.outer(v - values, v - values) + c * _inflation(r, len(v)) for _, _, v, c, r in trials
    ]
    scatter = float(np.sqrt(max(np.mean(residual**2), 1)))
    return Trend(values, np.tensordot(chances, each, 1), kept, scatter, walk)


def follow_steps(
    design: FloatArray,
    steps: FloatArray,
    variances: FloatArray,
    spans: FloatArray,
    usable: BoolArray,
) -> Trend:
    """`fit_steps`, with a break wherever a step is far off."""
    white = np.sqrt(variances[:-1] + variances[1:])
    kept = usable.copy()
    kept[usable] = _inliers(
        ((steps - np.median(steps[usable] / spans[usable]) * spans) / white)[usable]
    )
    trend = fit_steps(design, steps, variances, spans, kept)
    allowed = np.sqrt((trend.scatter * white) ** 2 + trend.walk * spans)
    again = usable & (np.abs(steps - design @ trend.values) < _OUTLYING * allowed)
    return (
        trend
        if (again == kept).all() or again.sum() < kept.sum() / 2
        else fit_steps(design, steps, variances, spans, again)
    )
