# SPDX-License-Identifier: GPL-3.0-or-later
"""The Gaussian model against dense algebra, and with several transmit chains."""

import numpy as np
import pytest
from gnuradio import mmsync
from gnuradio.mmsync import _kernels
from gnuradio.mmsync.dsp.estimation.fit import Fit
from gnuradio.mmsync.dsp.estimation.priors.choice import prior_for
from gnuradio.mmsync.dsp.estimation.priors.profiles import Profile
from gnuradio.mmsync.dsp.settings import ModelSettings
from support import QPSK, noise, symbols, tone

pytestmark = pytest.mark.usefixtures("instruction_set")
PLAIN_NOISE = ModelSettings(noise="common", max_cfo=0)


def test_the_taps_and_their_covariance_are_the_dense_posterior(rng):
    """Four equal rays on the grid, with unknown symbols before them."""
    sent = np.r_[symbols(rng, 3), QPSK]
    y = np.convolve(sent, [20, -18j, 22, 15 + 12j], "valid") + noise(rng, 64)
    prior = prior_for(np.array(QPSK)[None], "auto")
    channel = Fit(prior, 1, PLAIN_NOISE)(y[None, None], np.zeros(1))
    assert prior.profiles[channel.terms.profile[0]] == Profile(0, 3, on_the_grid=True)

    # Each ray has a quarter of the power. Those later than sample n bring a neighbour into it.
    power = prior._levels[channel.terms.levels[0, 0]] / 64 / 4
    copies = np.array([np.r_[np.zeros(d), QPSK[: 64 - d]] for d in range(4)]).T
    rest = np.diag(1 + power * np.maximum(3 - np.arange(64), 0))
    covariance = np.linalg.inv(copies.conj().T @ np.linalg.solve(rest, copies) + np.eye(4) / power)
    mean = covariance @ copies.conj().T @ np.linalg.solve(rest, y)
    rays = slice(prior.farthest_tap, prior.farthest_tap + 4)
    np.testing.assert_allclose(channel.taps(prior)[0, 0, 0, rays], mean, atol=0.01)
    found = channel.covariance(prior)[0, 0, rays, rays] / channel.noise_var[0, 0]
    np.testing.assert_allclose(found, covariance, atol=2e-4)


@pytest.mark.parametrize("taps", ["auto", 5])
def test_four_transmit_chains(rng, taps):
    count, t = 60, symbols(rng, 4, 256)
    h = noise(rng, count, 4, 4, 3) * np.sqrt([16, 6, 3])
    sent = np.concatenate([symbols(rng, count, 4, 2), np.tile(t, (count, 1, 1))], axis=-1)
    copies = np.lib.stride_tricks.sliding_window_view(sent, 256, axis=-1)[:, :, ::-1]
    y = np.einsum("fitd,ftdn->fin", h, copies) * tone(0.01, 256) + noise(rng, count, 4, 256)
    prior = prior_for(t, taps)
    channel = Fit(prior, 4, ModelSettings(taps=taps))(y, np.full(count, 0.0101))
    error = channel.cfo - 0.01
    assert np.mean(error**2) < 1.6 * mmsync.crlb([10] * 4, 1, t[0]).cfo
    assert np.mean(error**2 / channel.cfo_var) == pytest.approx(1, abs=0.35)
    found = channel.taps(prior)[..., prior.farthest_tap :][..., :3]
    assert np.mean(abs(found - h) ** 2) < 1.6 / 256
    assert channel.noise_var.mean() == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize(("rows", "columns"), [(1, 5), (3, 64), (9, 77)])
@pytest.mark.parametrize("kind", [np.complex64, complex])
def test_the_sums_over_stacks(rng, rows, columns, kind):
    a, b = noise(rng, 2, 4, rows, columns + 3).astype(kind)[..., 2:-1]
    wide_a, wide_b, shapes = a.astype(complex), b.astype(complex), noise(rng, 5, columns)
    pieces = (abs(wide_a[..., : columns // 2 * 2]) ** 2).reshape(4, rows, -1, 2)
    lags = [np.sum(wide_a[..., k:] * wide_a[..., : columns - k].conj(), (1, 2)) for k in range(4)]
    for ours, wanted in (
        (_kernels.energies(a, 2), pieces.sum(axis=-1)),
        (_kernels.inner(a, b), wide_a @ wide_b.conj().swapaxes(1, 2)),
        (_kernels.moments(a, b[:, :1], shapes), wide_a * wide_b[:, :1].conj() @ shapes.conj().T),
        (_kernels.column_sums(a, b)[:, 0], np.sum(wide_a * wide_b.conj(), axis=1)),
        (_kernels.lag_sums(a, 4)[:, 0], np.transpose(lags)),
        (
            _kernels.phasors(np.array([0.3]), columns, -2)[0, 0],
            tone(0.3, columns) / tone(0.6, 2)[1],
        ),
        (
            _kernels.filtered(a, b[:, :1, :3])[..., 2:],
            sum(wide_a[..., k : columns - 2 + k] * wide_b[:, :1, k, None] for k in range(3)),
        ),
        (_kernels.extremes(a, 0)[..., 3], np.max(abs(wide_a) ** 2, axis=-1)),
    ):
        np.testing.assert_allclose(ours, wanted, atol=1e-10)


@pytest.mark.parametrize("chains", [1, 3])
def test_what_each_candidate_explains_in_the_beam_and_beside_it(rng, chains):
    rows, combiner = noise(rng, 150, chains, 30), noise(rng, 150, 1, chains)
    combiner /= np.linalg.norm(combiner, axis=-1, keepdims=True)
    analysis, shares = (
        [noise(rng, 30, rank) for rank in (1, 11)],
        [rng.random((rank, 4)) for rank in (1, 11)],
    )
    tables, candidates = (_kernels.Tables(2), _kernels.Tables(2)), rng.integers(-1, 2, (3, 150))
    for k in range(2):
        tables[0][k], tables[1][k] = analysis[k], shares[k]
    found = _kernels.explained(*tables, rows, combiner, candidates, 4)
    for (place, frame), k in np.ndenumerate(candidates):
        z = rows[frame] @ analysis[k]
        along = abs(combiner[frame, 0] @ z) ** 2
        wanted = np.array([along, (abs(z) ** 2).sum(axis=0) - along])[:chains] @ shares[k]
        np.testing.assert_allclose(found[..., place, frame].T, wanted * (k >= 0), atol=1e-9)


def test_a_kernel_refuses_a_table_that_is_missing_or_does_not_fit(rng):
    tables = _kernels.Tables(2)
    tables[0] = noise(rng, 4, 3)
    for rows, which in (
        (noise(rng, 1, 2, 4), 1),
        (noise(rng, 1, 2, 3), 0),
        (noise(rng, 1, 1, 4), 2),
    ):
        with pytest.raises(ValueError, match="table"):
            tables.products(rows, np.array([which]), 3)
