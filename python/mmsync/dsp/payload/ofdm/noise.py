# SPDX-License-Identifier: GPL-3.0-or-later
"""The noise's covariance by subcarrier: it is the same within bands, which the residual chooses.

White noise gives one band. A narrow jammer gets its own, and is nulled only there.
"""

import numpy as np

from ...algebra import diagonal
from ...checks import ComplexArray, FloatArray

# Nats against each further band, and against each real parameter. Noise gains half a nat from one,
# and loses as much in the next block.
_BAND_NATS, _PARAMETER_NATS = 3.0, 1.0
_LOADING = 1e-9


def _one_band(scatter: ComplexArray, counts: FloatArray) -> tuple[ComplexArray, FloatArray]:
    """Each band's covariance, whole or only its diagonal; and its cost in nats."""
    chains = scatter.shape[-1]
    covariance = scatter / counts[..., None, None]
    levels, price = diagonal(covariance) * (1 + _LOADING), _PARAMETER_NATS * (1 + chains / counts)
    cost = counts * np.log(levels).sum(axis=-1) + _BAND_NATS + chains * price
    if chains == 1:
        return covariance, cost
    alone = levels[..., None] * np.eye(chains) + 0j
    if (enough := counts >= 2 * chains).any():
        whole = covariance[enough] + _LOADING * alone[enough]
        joint = (
            counts[enough] * np.linalg.slogdet(whole)[1] + _BAND_NATS + chains**2 * price[enough]
        )
        alone[enough] = np.where((joint < cost[enough])[:, None, None], whole, alone[enough])
        cost[enough] = np.minimum(joint, cost[enough])
    return alone, cost


def banded(scatter: ComplexArray, counts: FloatArray, order: FloatArray) -> ComplexArray:
    """From the (frames, subcarriers, chains, chains) scatter of so many residuals on each.

    `order` sorts the subcarriers. Neighbouring bands join in pairs wherever that costs less."""
    scatter, counts = scatter[:, order], counts[:, order]
    best, cost = _one_band(scatter, counts)
    band = np.arange(len(order))
    while counts.shape[1] > 1:
        pairs, band = np.arange(0, counts.shape[1], 2), band // 2
        scatter, counts, cost = (np.add.reduceat(x, pairs, axis=1) for x in (scatter, counts, cost))
        joined, joined_cost = _one_band(scatter, counts)
        best = np.where((joined_cost <= cost)[:, band, None, None], joined[:, band], best)
        cost = np.minimum(cost, joined_cost)
    return best[:, np.argsort(order)]
