# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest
from gnuradio import mmsync
from support import QPSK, noise, tone


def inverse_fisher(amplitude, noise_var, t):
    """From finite differences of the mean. Parameters: amplitudes, phases, CFO, noise variance."""
    chains = len(amplitude)

    def mean(p):
        return np.outer(p[:chains] * np.exp(1j * p[chains:-1]), t * tone(p[-1], len(t))).ravel()

    at = np.concatenate([amplitude, np.arange(chains), [0.1]])
    slopes = np.array(
        [(mean(at + step) - mean(at - step)) / 2e-7 for step in 1e-7 * np.eye(len(at))]
    )
    fisher = np.zeros((len(at) + 1, len(at) + 1))
    fisher[:-1, :-1] = 2 / noise_var * (slopes.conj() @ slopes.T).real
    fisher[-1, -1] = chains * len(t) / noise_var**2
    return np.linalg.inv(fisher)


@pytest.mark.parametrize("chains", [1, 4, 7])
@pytest.mark.parametrize("constant_modulus", [True, False])
def test_bounds_match_the_inverted_fisher_matrix(rng, chains, constant_modulus):
    t = QPSK if constant_modulus else noise(rng, 37) * np.linspace(0.1, 2, 37)
    amplitude, noise_var = rng.uniform(0.2, 1, chains), 0.3
    covariance = inverse_fisher(amplitude, noise_var, t / np.sqrt(np.mean(abs(t) ** 2)))
    to_snr = np.hstack(
        [
            np.diag(2 * amplitude / noise_var),
            np.zeros((chains, chains + 1)),
            -((amplitude[:, None] / noise_var) ** 2),
        ]
    )
    snr_covariance = to_snr @ covariance @ to_snr.T
    bounds = mmsync.crlb(amplitude, noise_var, 5 * t)
    ours = np.r_[bounds.amplitude, bounds.phase, bounds.cfo, bounds.noise_var]
    np.testing.assert_allclose(ours, np.diag(covariance), rtol=1e-5)
    np.testing.assert_allclose(bounds.chain_snr, np.diag(snr_covariance), rtol=1e-5)
    np.testing.assert_allclose(bounds.snr, snr_covariance.mean(), rtol=1e-5)


def test_bounds_broadcast_and_allow_a_dead_chain():
    bounds = mmsync.crlb([0, 1], [0.5, 1, 2], QPSK)
    assert bounds.cfo.shape == (3,)
    assert np.isinf(bounds.phase[:, 0]).all()
    np.testing.assert_allclose(bounds.cfo / bounds.cfo[0], [1, 2, 4])


@pytest.mark.parametrize(("amplitude", "noise_var"), [([-1], 1), ([1j], 1), ([], 1), ([1], 0)])
def test_bad_arguments(amplitude, noise_var):
    with pytest.raises(ValueError, match="must"):
        mmsync.crlb(amplitude, noise_var, QPSK)


@pytest.mark.parametrize("level", [1e-4, 0.01, 0.3])
def test_the_hybrid_bound_has_its_closed_form(level):
    """The first differences of the phase have a tridiagonal covariance, whose inverse sums up."""
    amplitude, noise_var, length = np.array([0.5, 2]), 0.1, 64
    each_sample = noise_var / (2 * np.sum(amplitude**2))
    decay = np.arccosh(1 + level**2 / (2 * each_sample))
    wanted = level**2 / (length - np.tanh(decay * length / 2) / np.tanh(decay / 2))
    bounds = mmsync.crlb(amplitude, noise_var, "qpsk", phase_noise=level)
    assert bounds.cfo * (2 * np.pi) ** 2 == pytest.approx(wanted, rel=1e-4)
