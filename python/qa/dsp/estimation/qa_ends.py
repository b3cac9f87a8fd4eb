# SPDX-License-Identifier: GPL-3.0-or-later
"""All of the training counts: between the samples, under echoes, and around outliers."""

import numpy as np
import pytest
from gnuradio import mmsync
from support import QPSK, column, noise, symbols, through_rays, tone, wrap

AUTO = {"taps": "auto", "noise": "auto"}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def within_a_stream(rng, count, response, t=QPSK):
    """Frames between unknown symbols. `response` is (chains, 121), centred."""
    sent = np.hstack([symbols(rng, count, 60), np.tile(t, (count, 1)), symbols(rng, count, 60)])
    return response @ np.lib.stride_tricks.sliding_window_view(sent, len(t), axis=1)[:, ::-1]


def sinc_rays(rng, chains, delays, snr_db):
    gains = np.exp(2j * np.pi * rng.random((chains, len(delays))))
    response = gains @ (np.sinc(np.arange(-60, 61) - np.c_[delays]) * np.hanning(121))
    return response * 10 ** (snr_db / 20) / np.linalg.norm(response, axis=1, keepdims=True)


@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.parametrize(
    ("delays", "snr_db"), [([0.1], 5), ([0.5], 5), ([0.3], 20), ([0.5], 30), ([0.2, 1, 2.3], 20)]
)
def test_the_cfo_stays_near_the_one_tap_bound(rng, chains, delays, snr_db):
    y = within_a_stream(rng, 800, sinc_rays(rng, chains, delays, snr_db)) * tone(0.01, 64)
    found = mmsync.estimate(y + noise(rng, *y.shape), QPSK, **AUTO)
    error = found.cfo - 0.01
    assert np.mean(error**2) < 1.6 * mmsync.crlb([10 ** (snr_db / 20)] * chains, 1, QPSK).cfo
    assert rms(error / found.cfo_std) == pytest.approx(1, abs=0.13)
    assert abs(error.mean()) < error.std() / 4
    assert 10 * np.log10(found.snr_unbiased.mean()) == pytest.approx(snr_db, abs=0.5)


def test_the_error_bar_is_that_of_dense_generalised_least_squares(rng):
    """Two rays on the grid, whose gains are free, and the neighbours as noise through them."""
    response = np.zeros((2, 121), complex)
    response[:, [60, 63]] = [[30, 20j], [-20, 25]]
    n = np.arange(64)
    leaks = np.kron(response[:, [63]], np.eye(64, 3))  # the echo brings in three earlier symbols
    precision = np.linalg.inv(np.eye(128) + leaks @ leaks.conj().T)
    copies = np.c_[QPSK, np.r_[np.zeros(3), QPSK[:-3]]]
    gains = np.kron(np.eye(2), copies)
    slope = 2j * np.pi * np.tile(n, 2) * (gains @ response[:, [60, 63]].ravel())
    slopes = np.c_[gains, 1j * gains, slope]
    bound = np.linalg.inv(2 * (slopes.conj().T @ precision @ slopes).real)[-1, -1]
    y = within_a_stream(rng, 1500, response)
    found = mmsync.estimate(y + noise(rng, *y.shape), QPSK, **AUTO)
    assert np.mean(found.cfo**2) / bound == pytest.approx(1.05, abs=0.12)
    assert np.mean(found.cfo_std**2) / bound == pytest.approx(1.1, abs=0.1)


def test_outliers_get_no_weight(rng):
    rows, h = [5, 31, 50], np.array([[20], [12j]])
    y = h * QPSK * tone(0.02, 64) + noise(rng, 2, 64)
    y[:, rows] += 300 * noise(rng, 2, 3)
    found = mmsync.estimate(y, QPSK, **AUTO)
    kept = np.delete(np.arange(64), rows)
    grid = 0.02 + np.linspace(-1e-3, 1e-3, 2001)
    gains = (y * QPSK.conj())[:, kept] @ tone(-grid, 64)[:, kept].T / len(kept)
    best = np.sum(abs(gains) ** 2, axis=0).argmax()
    left = (y - gains[:, [best]] * QPSK * tone(grid[best], 64))[:, kept]
    assert (found.outliers, found.flags) == (3, [])
    assert abs(found.cfo - grid[best]) < found.cfo_std / 5
    assert found.noise_var_unbiased == pytest.approx(np.sum(abs(left) ** 2) / 119.5, rel=0.02)


@pytest.mark.parametrize(("chains", "click_db"), [(1, 14), (1, 30), (4, 22)])
def test_clicks_on_one_sample_in_a_hundred(rng, chains, click_db):
    t = symbols(rng, 256)
    samples, _, cfos = through_rays(rng, t, 60, chains, 20, lambda rng: [0.3], period=900)
    hit = rng.random(samples.shape[1]) < 0.01
    samples[:, hit] += 10 ** (click_db / 20) * noise(rng, chains, hit.sum())
    records = mmsync.process(samples, t)
    assert column(records, "snr_unbiased_db") == pytest.approx(np.full(60, 20), abs=1.5)
    assert rms(wrap(column(records, "cfo") - cfos) / column(records, "cfo_std")) < 1.3
    assert not any(record["flags"] for record in records)


@pytest.mark.parametrize("joints", [[], [0, 160, 192, 256]])
def test_wifi_with_and_without_smoothed_joints(rng, joints):
    sent = np.array(mmsync.make_training("80211a"))
    sent[joints] /= 2
    x = np.tile(np.r_[np.zeros(500), sent, symbols(rng, 100)], 12)
    records = mmsync.process(60 * x + noise(rng, len(x)), "80211a", max_cfo=0.01)
    assert column(records, "snr_unbiased_db") == pytest.approx(np.full(12, 35.6), abs=1)
    assert not any(record["flags"] for record in records)


@pytest.mark.filterwarnings("ignore:the training is ambiguous")
def test_a_short_word_under_phase_noise_learns_its_error_bar_from_the_stream(rng):
    word, sent = symbols(rng, 14), symbols(rng, 150, 80)
    sent[:, 30:44] = word
    x = np.array(mmsync.shape_training(sent.ravel(), 4))
    x = x * np.exp(0.003j * rng.standard_normal(len(x)).cumsum()) + 0.004 * noise(rng, len(x))
    records = mmsync.process(x, mmsync.shape_training(word, 4), max_cfo=0.01)[30:]
    assert len(records) == 120
    assert 0.7 < rms(column(records, "cfo") / column(records, "cfo_std")) < 1.4
    assert np.median(column(records, "phase_noise")) == pytest.approx(0.003, rel=0.4)


@pytest.mark.parametrize(("sps", "delay", "snr_db"), [(1, 0, 10), (1, 0.3, 10), (4, 1.4, 10)])
def test_the_timing_is_within_its_error_bar(rng, sps, delay, snr_db):
    t = mmsync.shape_training(QPSK, sps)
    samples, starts, _ = through_rays(rng, t, 150, 2, snr_db, lambda rng: [delay], 0, period=900)
    records = mmsync.process(samples, t, max_cfo=0.01)
    error = column(records, "start") + column(records, "timing") - starts - delay
    assert 0.7 < rms(error / column(records, "timing_std")) < 1.35


@pytest.mark.parametrize("taps", ["auto", 17, 33])
def test_an_oversampled_signal_is_equalised_whatever_the_taps(rng, taps):
    sent = np.array([mmsync.shape_training(np.r_[QPSK, symbols(rng, 60)], 4) for _ in range(20)])
    gains = np.c_[np.ones(20), [0.2, 0.1] * np.exp(2j * np.pi * rng.random((20, 2)))]
    late = gains @ np.exp(-2j * np.pi * np.outer([0, 3.2, 6.8], np.fft.fftfreq(1024)))
    r = (np.fft.ifft(np.fft.fft(sent, 1024) * late)[:, :493] + 0.03 * noise(rng, 20, 493))[:, None]
    found = mmsync.estimate(r[..., :253], mmsync.shape_training(QPSK, 4), taps=taps, max_cfo=0)
    left = (mmsync.combine(r, found) - sent)[:, 256:440]
    assert 20 * np.log10(np.median([rms(abs(each)) for each in left])) < -28
