# SPDX-License-Identifier: GPL-3.0-or-later
"""The paper's model: one tap, and white noise behind the combiner."""

import runpy

import numpy as np
import pytest
from gnuradio import mmsync
from scipy import optimize
from support import QPSK, ROOT, frames, gains, noise, overlapping_combiner, tone, wrap


def through_combiner(rng, count, snr_db):
    """Noise is added at the antennas. Returns r, W, and the whitened gains and the CFOs."""
    w = overlapping_combiner(rng, antennas=8)
    h, cfo = gains(rng, count, 4, snr_db), rng.uniform(-0.5, 0.5, count)
    signal = (h @ np.linalg.cholesky(w.conj().T @ w).T)[..., None] * (QPSK * tone(cfo, 64))[:, None]
    return signal + w.conj().T @ noise(rng, count, 8, 64), w, h, cfo


@pytest.mark.parametrize(
    ("snr_db", "limit"), [(-8, 1.2), (0, 1.06), (10, 1.06), (20, 1.06), (40, 1.06)]
)
def test_estimates_reach_the_bound(rng, snr_db, limit):
    r, w, h, cfo = through_combiner(rng, 20000, snr_db)
    estimate = mmsync.estimate(r, QPSK, combiner=w)
    error = wrap(estimate.cfo - cfo)
    assert 0.95 < np.mean(error**2 / mmsync.crlb(abs(h), 1, QPSK).cfo) <= limit
    assert estimate.snr_unbiased.mean() == pytest.approx(10 ** (snr_db / 10), rel=0.007)
    assert estimate.noise_var_unbiased.mean() == pytest.approx(1, rel=0.003)
    if snr_db == 10:
        scaled = {
            "cfo": error / estimate.cfo_std,
            "phase": np.angle(np.exp(1j * estimate.phase) / h) / estimate.phase_std,
            "amplitude": (estimate.amplitude - abs(h)) / estimate.amplitude_std,
            "noise": (estimate.noise_var_unbiased - 1) / estimate.noise_var_std,
            "snr": (estimate.snr_unbiased - 10) / estimate.snr_std,
            "chain_snr": (estimate.chain_snr_unbiased - abs(h) ** 2) / estimate.chain_snr_std,
        }
        assert {k: v.std() for k, v in scaled.items()} == pytest.approx(
            dict.fromkeys(scaled, 1), abs=0.08
        )


def test_per_chain_bias_corrections(rng):
    h = np.array([0.35, 0.5, 1])
    estimate = mmsync.estimate(h[:, None] * QPSK + noise(rng, 40000, 3, 64), QPSK)
    np.testing.assert_allclose(estimate.chain_snr_unbiased.mean(axis=0), h**2, rtol=0.01)
    np.testing.assert_allclose(estimate.amplitude_unbiased.mean(axis=0), h, rtol=0.005)
    assert estimate.chain_snr[:, 0].mean() > 1.1 * h[0] ** 2


@pytest.mark.parametrize(("chains", "length", "snr_db"), [(1, 31, 5), (3, 12, 0), (2, 24, -9)])
def test_estimates_maximise_the_likelihood(rng, chains, length, snr_db):
    t = noise(rng, length)
    t /= np.sqrt(np.mean(abs(t) ** 2))
    w = overlapping_combiner(rng, 6, chains)
    colour = np.linalg.cholesky(w.conj().T @ w)
    for y in frames(rng, 3, snr_db, t, chains)[0]:
        r = colour @ y

        def residual(p, r=r):
            error = r - np.outer(colour @ p[:-1].view(complex), t * tone(p[-1], length))
            return np.linalg.solve(colour, error).ravel().view(float)

        # Brute force: all parameters at once, from a start in every half bin.
        starts = np.arange(2 * length) / (2 * length)
        fits = (
            optimize.least_squares(residual, np.r_[np.full(2 * chains, 0.01), f], method="lm")
            for f in starts
        )
        rough = min(fits, key=lambda fit: fit.cost)
        best = optimize.least_squares(residual, rough.x, xtol=1e-13, ftol=1e-13)
        estimate = mmsync.estimate(r, t, combiner=w)
        gain = estimate.amplitude * np.exp(1j * estimate.phase)
        assert np.sum(residual(np.r_[gain.view(float), estimate.cfo]) ** 2) <= 2 * best.cost + 1e-9
        assert abs(wrap(estimate.cfo - best.x[-1])) < 1e-6
        np.testing.assert_allclose(gain, best.x[:-1].view(complex), atol=1e-4)
        assert estimate.noise_var == pytest.approx(2 * best.cost / r.size)
        np.testing.assert_allclose(estimate.chain_snr, abs(gain) ** 2 / estimate.noise_var)


def test_the_papers_parabola_has_an_error_floor(rng):
    errors = []
    for snr_db in (20, 40):
        y, _, cfo = frames(rng, 2000, snr_db)
        errors.append(wrap(mmsync.estimate(y, QPSK, method="parabolic", pad=1).cfo - cfo).std())
    assert errors == pytest.approx([0.0031, 0.0031], rel=0.05)


def test_error_bars_are_the_bounds_at_the_estimates(rng):
    estimate = mmsync.estimate(frames(rng, 5, 3)[0], QPSK)
    bounds = mmsync.crlb(estimate.amplitude, estimate.noise_var, QPSK)
    for name, variance in vars(bounds).items():
        np.testing.assert_allclose(getattr(estimate, f"{name}_std") ** 2, variance)


@pytest.mark.parametrize(
    ("cfo", "max_cfo"),
    [(0.5, 0.5), (-0.5, 0.5), (0.4999, 0.5), (-1e-4, 0.5), (0.1, 0.1), (-0.003, 0.003)],
)
@pytest.mark.parametrize("taps", [1, 3])
def test_cfo_at_the_edges(cfo, max_cfo, taps):
    estimate = mmsync.estimate(2j * QPSK * tone(cfo, 64), QPSK, max_cfo=max_cfo, taps=taps)
    assert abs(wrap(estimate.cfo - cfo)) < 1e-8
    assert estimate.phase == pytest.approx([np.pi / 2], abs=1e-5)


def test_a_cfo_beyond_the_range_is_flagged():
    estimate = mmsync.estimate(QPSK * tone([[0.005], [0.012]], 64), QPSK, max_cfo=0.01)
    assert estimate.cfo_clipped.tolist() == [False, True]


@pytest.mark.parametrize(
    "model", [{}, {"taps": "auto", "noise": "auto"}, {"taps": 5, "noise": "per-chain"}]
)
@pytest.mark.parametrize("case", ["noiseless", "dead", "identical", "zeros"])
def test_degenerate_input_stays_finite(rng, model, case):
    y = np.outer([1, 2j, -3, 1], QPSK * tone(0.2, 64)) + (case != "noiseless") * 0.1 * noise(
        rng, 4, 64
    )
    y[1] = {"dead": 0, "identical": y[0]}.get(case, y[1])
    estimate = mmsync.estimate(y * (case != "zeros"), QPSK, **model)
    assert all(
        np.isfinite(value).all() for name, value in vars(estimate).items() if name != "noise"
    )
    assert case == "zeros" or estimate.cfo == pytest.approx(0.2, abs=5e-4)


@pytest.mark.parametrize("model", [{}, {"taps": "auto", "noise": "auto"}])
def test_batches_keep_their_shape_and_nan_stays_in_its_frame(rng, model):
    y = frames(rng, 6, 10)[0].reshape(2, 3, 4, 64)
    clean = mmsync.estimate(y, QPSK, **model)
    assert (clean.cfo.shape, clean.phase.shape) == ((2, 3), (2, 3, 4))
    assert mmsync.estimate(y[:0], QPSK, **model).phase.shape == (0, 3, 4)
    y[0, 1, 2, 3] = np.nan
    with pytest.warns(mmsync.SyncWarning, match="1 frame"):
        damaged = mmsync.estimate(y, QPSK, **model)
    clean.cfo[0, 1] = np.nan
    np.testing.assert_allclose(damaged.cfo, clean.cfo)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"combiner": np.ones((8, 4))}, "singular"),
        ({"combiner": np.eye(4, 8)}, "transposed"),
        ({"combiner": np.eye(8, 3)}, "4 chains"),
        ({"combiner": np.full((8, 4), np.nan)}, "NaN"),
        ({"training": []}, "empty"),
        ({"training": np.zeros(64)}, "all zeros"),
        ({"training": QPSK[:60]}, "match the training"),
        ({"training": np.ones((8, 8))}, "one sequence"),
        ({"max_cfo": 5e4}, "cycles per sample"),
        ({"taps": 40}, "taps"),
        ({"noise": "pink"}, "common, per-chain, auto"),
        ({"method": "fast"}, "ml, parabolic"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(ValueError, match=cause):
        mmsync.estimate(np.ones((4, 64)), **{"training": QPSK} | options)


@pytest.mark.parametrize(("chains", "spec"), [(1, "qpsk"), (4, "qpsk"), (3, "80211a-long")])
@pytest.mark.parametrize(("pad", "method"), [(1, "parabolic"), (16, "parabolic"), (1024, "ml")])
def test_the_papers_estimator_on_one_page_is_the_products(rng, chains, spec, pad, method):
    paper_estimate = runpy.run_path(str(ROOT / "examples/paper_estimator.py"))["paper_estimate"]
    t, w = mmsync.make_training(spec), overlapping_combiner(rng, chains=chains)
    for frame in frames(rng, 5, 8, t, chains)[0]:
        received = np.linalg.cholesky(w.conj().T @ w) @ frame
        page = paper_estimate(received, t, w, pad)
        ours = mmsync.estimate(received, t, combiner=w, method=method, pad=min(pad, 16))
        bounds = mmsync.crlb(ours.amplitude, ours.noise_var, t)
        for name, bound in page.pop("bounds").items():
            np.testing.assert_allclose(bound, getattr(bounds, name), rtol=1e-5)
        for name, value in page.items():
            np.testing.assert_allclose(value, getattr(ours, name), rtol=1e-5, atol=1e-6)
