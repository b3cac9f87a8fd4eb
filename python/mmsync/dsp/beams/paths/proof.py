# SPDX-License-Identifier: GPL-3.0-or-later
"""Whether each end's beams explain a sweep better than no knowledge of them would.

Through unknown beams, a path's gain in each frame is a Gaussian number. That is the rival model.
"""

import numpy as np

from ...algebra import energy_of, hermitian
from .likelihood import Fit, Likelihood

_OWN_VALUES = 1.5  # nats that a path gains by chance from its gain and its exact angle


def _without_beams(model: Likelihood, fit: Fit, side: int) -> float:
    sweep = model.sweep
    arriving, leaving = sweep.responses(fit.points)
    heard, sent = sweep.combine(arriving), np.abs(sweep.launch(leaving)) ** 2
    power, identity = np.abs(fit.gains.T) ** 2, np.eye(sweep.chains)
    if side and sweep.chains > 1:
        shape = (heard[:, None] * (power * sent.mean(axis=0))[:, None]) @ hermitian(heard)[:, None]
    else:
        each = (
            np.abs(heard[:, 0]) ** 2 * sent.mean(axis=0)
            if side
            else sent * np.mean(np.abs(heard) ** 2, axis=(0, 1))
        )
        shape = (each @ power.T)[..., None, None] * identity
    shape = shape / (np.einsum("mtii->", shape).real / model.y.size + 1e-300)
    whole = max(model.energy / model.y.size, model.least_variance)
    noises = np.clip([fit.variance / 4, fit.variance, whole], model.least_variance, whole)
    return max(model.scattered((whole - noise) * shape + noise * identity) for noise in set(noises))


def proof_of(model: Likelihood, fit: Fit, side: int) -> float:
    """Nats in favour of the combiners (0) or precoders (1), less what its paths gain by chance."""
    chance = len(fit.points) * (np.log(model.sweep.cells_of(side)) + _OWN_VALUES)
    prior = float(energy_of(fit.gains.ravel())) / model.prior
    return float(fit.nats + prior - chance - max(_without_beams(model, fit, side), model.null.nats))


def least_proof(model: Likelihood, fit: Fit) -> float:
    sides = (side for side, array in enumerate(model.sweep.arrays) if array.size > 1)
    return min((proof_of(model, fit, side) for side in sides), default=np.inf)
