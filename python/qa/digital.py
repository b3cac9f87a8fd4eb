# SPDX-License-Identifier: GPL-3.0-or-later
"""Rates in bit/s/Hz at unit power and noise, worked out without the product's code."""

import numpy as np
from scipy import optimize


def digital_rate(h, streams):
    floors = 1 / np.linalg.svd(h, compute_uv=False)[:streams] ** 2
    level = optimize.brentq(lambda x: np.maximum(x - floors, 0).sum() - 1, 0, floors[0] + 2)
    return np.log2(np.maximum(level / floors, 1)).sum()


def rate_through(h, combiner, precoder):
    heard = np.linalg.qr(combiner)[0].conj().T @ h @ precoder
    return np.log2(1 + np.linalg.svd(heard, compute_uv=False) ** 2).sum()
