# SPDX-License-Identifier: GPL-3.0-or-later
"""The whole fit against dense least squares, a numerical Fisher matrix, and its own scatter."""

import numpy as np
import pytest
from gnuradio import mmsync
from scipy import linalg, optimize, signal
from support import QPSK, noise, symbols, tone, wrap

pytestmark = pytest.mark.usefixtures("instruction_set")

CFO = 0.1234
CHANNEL = np.array([[3, 20, 8j], [5j, -4, 15], [12 + 9j, 6, -2]])  # chains by taps
# What the noise is multiplied by, for each value of the `noise` keyword.
MIXING = {
    "common": np.eye(3),
    "per-chain": np.diag([1, 0.3, 2]),
    "auto": np.array([[1, 0, 0], [2j, 0.5, 0], [-2, 1, 0.7]]),
}


def design(taps, t=QPSK):
    """The samples at which every tap sees only the training, and its delayed copies there."""
    rows = np.arange(taps // 2, len(t) - (taps - 1) // 2)
    return rows, t[rows[:, None] - np.arange(taps) + (taps - 1) // 2]


def received(rng, *batch, model="common", t=QPSK):
    clean = np.array([np.convolve(t, row, "same") for row in CHANNEL]) * tone(CFO, len(t))
    return clean + MIXING[model] @ noise(rng, *batch, 3, len(t))


def least_squares(y, columns, rows, cfo):
    """The gains (chains, columns) and the residual (chains, rows)."""
    derotated = (y * tone(-cfo, y.shape[1]))[:, rows]
    gains = np.linalg.lstsq(columns, derotated.T, rcond=None)[0].T
    return gains, derotated - gains @ columns.T


def minimum(misfit, near):
    return optimize.minimize_scalar(misfit, bracket=(near - 1e-4, near + 1e-4), tol=1e-12).x


def relative_phase(response):
    heard = np.array([np.convolve(QPSK, row) for row in response])
    return np.angle(heard @ heard[0].conj())


@pytest.mark.parametrize("model", MIXING)
@pytest.mark.parametrize("taps", [3, 4, 7])
def test_the_fit_is_the_dense_maximum_of_the_likelihood(rng, model, taps):
    y, (rows, copies) = received(rng, model=model), design(taps)

    def misfit(cfo):
        residual = least_squares(y, copies, rows, cfo)[1]
        scatter = residual @ residual.conj().T
        kept = {"common": np.trace(scatter) * np.eye(3), "per-chain": np.diag(np.diag(scatter))}
        return np.linalg.slogdet(kept.get(model, scatter))[1]

    found = mmsync.estimate(y, QPSK, taps=taps, noise=model)
    assert found.noise_correlated == (model == "auto")
    assert abs(wrap(found.cfo - minimum(misfit, CFO))) < found.cfo_std / 100
    response, residual = least_squares(y, copies, rows, found.cfo)
    power, noise_var = (np.mean(abs(x) ** 2, axis=1) for x in (response @ copies.T, residual))
    noise_var = np.full(3, noise_var.mean()) if model == "common" else noise_var
    wanted = {
        "response": response,
        "amplitude": np.sqrt(power),
        "phase": np.angle(response[range(3), abs(response).argmax(axis=1)]),
        "chain_noise_var": noise_var,
        "chain_snr": power / noise_var,
        "snr_db": 10 * np.log10(np.mean(power / noise_var)),
    }
    for name, value in wanted.items():
        np.testing.assert_allclose(getattr(found, name), value, rtol=1e-5, err_msg=name)
    np.testing.assert_allclose(found.relative_phase, relative_phase(response), atol=2e-3)


@pytest.mark.parametrize("model", MIXING)
def test_error_bars_are_the_inverse_of_a_numerical_fisher_matrix(rng, model):
    rows, copies = design(3)

    def jacobian(function):
        at = np.r_[CHANNEL.ravel().view(float), CFO]  # the taps' real and imaginary parts, and CFO
        sides = (at + sign * 1e-7 * np.eye(len(at)) for sign in (1, -1))
        up, down = ([function(p[:-1].view(complex).reshape(3, 3), p[-1]) for p in x] for x in sides)
        return np.subtract(up, down) / 2e-7

    slopes = jacobian(
        lambda h, f: np.linalg.solve(MIXING[model], h @ copies.T * tone(f, 64)[rows]).ravel()
    )
    covariance = np.linalg.inv(2 * (slopes.conj() @ slopes.T).real)
    found = mmsync.estimate(received(rng, 300, model=model), QPSK, taps=3, noise=model)
    for name, function in {
        "cfo_std": lambda h, f: [f],
        "phase_std": lambda h, f: np.angle(h[range(3), abs(CHANNEL).argmax(axis=1)]),
        "relative_phase_std": lambda h, f: relative_phase(h),
    }.items():
        gradient = jacobian(function)
        bound = np.sqrt(np.diag(gradient.T @ covariance @ gradient))
        # An estimated covariance costs some accuracy, which the error bars allow for.
        tolerance = 0.06 if model == "auto" else 0.02
        reported = np.sqrt(np.mean(getattr(found, name) ** 2, axis=0))
        np.testing.assert_allclose(reported, bound, rtol=tolerance, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("model", MIXING)
@pytest.mark.slow
def test_powers_are_unbiased_and_scatter_as_their_error_bars_say(rng, model):
    t = symbols(rng, 200)  # the bars are bounds, which only a long training reaches
    y = received(rng, 3000, model=model, t=t) + 6 * MIXING[model] @ noise(rng, 3000, 3, 200)
    found = mmsync.estimate(y, t, taps=3, noise=model)
    power = np.mean(abs(CHANNEL @ design(3, t)[1].T) ** 2, axis=1)
    noise_var = 37 * np.sum(abs(MIXING[model]) ** 2, axis=1)
    for name, truth in {
        "amplitude": np.sqrt(power),
        "noise_var": noise_var.mean(),
        "chain_snr": power / noise_var,
        "snr": np.mean(power / noise_var),
    }.items():
        error = (getattr(found, f"{name}_unbiased") - truth) / getattr(found, f"{name}_std").mean(0)
        np.testing.assert_allclose(error.mean(axis=0), 0, atol=0.05, err_msg=name)
        np.testing.assert_allclose(error.std(axis=0), 1, atol=0.07, err_msg=name)


def test_dc_and_a_tone_are_fitted_together_with_the_taps(rng):
    y = received(rng) + np.outer([30, 9j, 5], tone(0, 64)) + np.outer([8, 8j, 20], tone(-0.31, 64))
    rows, copies = design(3)

    def fit(frequencies):
        cfo, *tones = frequencies
        columns = np.c_[copies, tone(np.subtract(tones, cfo), 64).T[rows]]
        return least_squares(y, columns, rows, cfo)

    best = optimize.least_squares(lambda f: fit(f)[1].ravel().view(float), [CFO, 0, -0.31])
    gains, found = fit(best.x)[0], mmsync.estimate(y, QPSK, taps=3, noise="auto")
    assert abs(found.cfo - best.x[0]) < found.cfo_std / 5
    np.testing.assert_allclose(found.response, gains[:, :3], atol=0.03)
    dc_db = 20 * np.log10(abs(gains[:, 3]) / found.amplitude)
    np.testing.assert_allclose(found.dc_db, dc_db, atol=0.02)
    assert found.noise_var == pytest.approx(2 * best.cost / (3 * len(rows)), rel=0.07)


def test_the_cfo_under_phase_noise_is_that_of_generalised_least_squares(rng):
    n, level, h = np.arange(64), 0.02, np.array([20, 10j])
    steps = level * rng.standard_normal((100, 64))
    y = h[:, None] * (QPSK * tone(CFO, 64) * np.exp(1j * steps.cumsum(axis=1)))[:, None]
    y += noise(rng, *y.shape)
    phases = np.angle(h.conj() @ y * (QPSK * tone(CFO, 64)).conj())
    covariance = level**2 * np.minimum.outer(n, n) + np.eye(64) / (2 * np.vdot(h, h).real)
    line = np.c_[np.ones(64), 2 * np.pi * n]
    weighted = np.linalg.solve(covariance, line)
    variances = np.linalg.inv(line.T @ weighted)
    found = mmsync.estimate(y, QPSK, phase_noise=level)
    deviation = np.sqrt(variances[1, 1])
    assert np.std(found.cfo - CFO - phases @ weighted @ variances[1]) < deviation / 50
    assert found.cfo_std.mean() == pytest.approx(deviation, rel=0.01)


def test_coloured_noise_costs_what_generalised_least_squares_says(rng):
    pole, n = 0.7, np.arange(64)
    coloured = signal.lfilter([1], [1, -pole], noise(rng, 1500, 2, 128))[..., 64:]
    h = np.array([8, 6j])
    found = mmsync.estimate(h[:, None] * QPSK * tone(CFO, 64) + coloured, QPSK, noise="auto")
    precision = np.linalg.inv(linalg.toeplitz(pole**n) / (1 - pole**2))
    slopes = QPSK * tone(CFO, 64) * np.array([np.ones(64), 1j * np.ones(64), 2j * np.pi * n])
    fisher = 2 * np.vdot(h, h).real * (slopes.conj() @ precision @ slopes.T).real
    error = found.cfo - CFO
    # The filter is estimated, and costs rows. Without it the ratio would be 3.
    assert 1 < np.mean(error**2) / np.linalg.inv(fisher)[2, 2] < 1.8
    assert np.std(error / found.cfo_std) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("model", MIXING)
def test_combining_is_the_dense_mmse_filter(rng, model):
    t = symbols(rng, 4096)  # so long that the channel and the noise are all but known
    found = mmsync.estimate(received(rng, model=model, t=t), t, taps=3, noise=model)
    length = found.weights.shape[1]
    # From the sent symbols to the samples that the filter reads, chain after chain.
    channel = np.vstack([linalg.convolution_matrix(row[::-1], length).T for row in CHANNEL])
    covariance = np.kron(MIXING[model] @ MIXING[model].conj().T, np.eye(length))
    wanted = channel[:, channel.shape[1] // 2]
    mmse = np.linalg.solve(channel @ channel.conj().T + covariance, wanted).conj()
    gain = (mmse @ wanted).real
    np.testing.assert_allclose(found.weights.ravel(), mmse / gain, atol=abs(mmse).max() / 20)
    assert found.combined_snr == pytest.approx(gain / (1 - gain), rel=0.05)


def test_chain_delays_between_the_samples(rng):
    t, delays = mmsync.make_training("qpsk:128,sps=2"), np.array([0, 0.3, -1.6])
    late = np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(1024)))
    y = 100 * np.fft.ifft(np.fft.fft(t, 1024) * late)[:, : len(t)] + noise(rng, 3, len(t))
    np.testing.assert_allclose(mmsync.estimate(y, t, taps=9).chain_delay, delays, atol=0.01)


def test_a_clipped_chain_leaves_the_estimate_to_the_others(rng):
    y = np.array([20, 9j, 30])[:, None] * QPSK * tone(CFO, 64) + noise(rng, 3, 64)
    y[2] = np.clip(y[2].view(float), -12, 12).view(complex)
    found = mmsync.estimate(y, QPSK, noise="auto")
    others = mmsync.estimate(y[:2], QPSK, noise="per-chain")
    assert found.flags == ["saturated"]
    assert abs(found.cfo - others.cfo) < others.cfo_std / 100
    assert found.snr == pytest.approx(others.snr, rel=1e-6)


def test_the_idle_snr_is_the_signal_over_the_samples_before_it(rng):
    samples = noise(rng, 1, 1000)
    samples[:, 600:664] += 30 * (QPSK + 0.2 * noise(rng, 64))  # a poor transmitter
    (record,) = mmsync.process(samples, QPSK)
    idle = np.mean(abs(samples[:, 336:592]) ** 2)  # 256 samples, up to a guard of 8
    wanted = 10 * np.log10(record["amplitude_unbiased"][0] ** 2 / idle)
    assert (record["idle_snr_db"], record["flags"]) == (pytest.approx(wanted), ["distorted"])


def test_noise_that_the_chains_share_does_not_pull_their_relative_phase(rng):
    y = np.array([[1], [1j]]) * QPSK + 2 * noise(rng, 2000, 1, 64) + noise(rng, 2000, 2, 64) / 4
    found = mmsync.estimate(y, QPSK, taps=5, noise="auto", max_cfo=0)
    assert np.median(found.relative_phase[:, 1]) == pytest.approx(np.pi / 2, abs=0.05)
