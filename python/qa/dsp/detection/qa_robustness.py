# SPDX-License-Identifier: GPL-3.0-or-later
"""Bursts off the sample grid, with echoes, and beside other signals; the worst of ten trainings."""

import numpy as np
import pytest
from gnuradio import mmsync
from gnuradio.mmsync.dsp.detection.laws import wilks_threshold
from support import QPSK, noise, stream, symbols, through_rays, tone
from twins import wilks


def random_qpsk(seed):
    return mmsync.make_training("qpsk", 64, seed)


def held_bpsk(seed):
    return np.repeat(np.random.default_rng(seed).choice([-1.0, 1.0], 12), 2)


def whole_range_score(rng):
    return [rng.random()]


def four_rays(rng):
    return np.sort(rng.choice(7, 4, replace=False)) + rng.random()


def worst_and_extra(chains, snr_db, delays, training=random_qpsk, beside=lambda rng, size: 0):
    shares, extra = [], 0
    for seed in range(10):
        rng, t = np.random.default_rng(seed), training(seed)
        samples, starts, _ = through_rays(rng, t, 40, chains, snr_db, delays)
        samples += 10 ** (snr_db / 20) * beside(rng, samples.shape[1])
        reported = mmsync.detect(samples, t).start
        found = np.isin(starts[:, None] + np.arange(-1, 9), reported)
        shares.append(found.any(axis=1).mean())
        extra += len(reported) - found.any(axis=1).sum()
    return min(shares), extra


@pytest.mark.parametrize("chains", [1, 4, 8])
@pytest.mark.parametrize("delays", [whole_range_score, four_rays])
def test_any_delay_and_four_equal_rays(chains, delays):
    worst, extra = worst_and_extra(chains, 20, delays)
    assert (worst >= 0.95, extra) == (True, 0)


@pytest.mark.parametrize(
    "beside",
    [
        lambda rng, size: 10,
        lambda rng, size: 10**0.5 * tone(rng.random(), size),
        lambda rng, size: 100 + 30 * tone(rng.random(2), size).sum(axis=0),
    ],
)
def test_dc_and_tones_on_one_chain(beside):
    assert worst_and_extra(1, 15, whole_range_score, beside=beside) == (1, 0)


@pytest.mark.filterwarnings("ignore:the training is ambiguous")
def test_twelve_symbols_held_for_two_samples():
    worst, extra = worst_and_extra(1, 15, whole_range_score, held_bpsk)
    assert (worst >= 0.95, extra) == (True, 0)


@pytest.mark.parametrize("max_cfo", [0.5, 0.02])
def test_a_neighbouring_channel_30_db_above_a_weak_signal(rng, max_cfo):
    t, starts = mmsync.make_training("qpsk:64,sps=4"), 300 + 1000 * np.arange(20)
    samples = stream(rng, starts, 20500, 0, t, 1, cfo=0.01)[0]
    samples += 10**1.5 * mmsync.shape_training(noise(rng, 4200), 5)[:20500] * tone(0.36, 20500)
    assert mmsync.detect(samples, t, max_cfo=max_cfo).start == pytest.approx(starts, abs=2)


@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.parametrize("delays", [(0.5,), (0, 1, 3, 5), (0, 6)])
def test_the_start_is_the_first_ray_in_every_frame(rng, chains, delays):
    samples, starts, _ = through_rays(rng, QPSK, 60, chains, 20, lambda _: delays)
    assert mmsync.detect(samples, QPSK).start.tolist() == starts.tolist()


def test_a_jammer_does_not_move_the_start(rng):
    sent, starts, _ = through_rays(rng, QPSK, 60, 1, 60, lambda _: (0, 3))
    jammer = 3000 * noise(rng, 4, 1) * noise(rng, sent.shape[1])
    samples = 0.01 * noise(rng, 4, 1) * sent + jammer + noise(rng, *jammer.shape)
    assert mmsync.detect(samples, QPSK).start.tolist() == starts.tolist()


def test_trainings_without_a_gap_are_not_taken_for_tones(rng):
    t = mmsync.make_training("qpsk:24")
    samples = 10 * np.tile(t, 100) * tone(0.1, 2400) + noise(rng, 2400)
    found = mmsync.detect(samples, t)
    assert found.start.tolist() == list(range(0, 2400, 24))
    assert found.score.min() > 0.97


@pytest.mark.filterwarnings("ignore:the training is ambiguous")
def test_narrowband_bursts_are_no_chirp(rng):
    n = np.arange(1024)
    samples, gate = noise(rng, 20000), np.arange(20000) // 1700 % 2
    samples += 5 * gate * mmsync.shape_training(symbols(rng, 320), 64)[:20000] * tone(0.06, 20000)
    assert len(mmsync.detect(samples, np.exp(1j * np.pi * 0.2 * (n - 512) ** 2 / 1024))) == 0


@pytest.mark.parametrize("centre", [0.21, -0.499])
def test_a_narrow_search_around_an_off_centre_signal(rng, centre):
    cfo = centre + np.array([-0.0015, 0.0015, 0.3])
    samples = stream(rng, [100, 900, 1700], 2000, 20, cfo=cfo)[0]
    records = mmsync.process(samples, QPSK, center_cfo=centre, max_cfo=0.002)
    assert [(r["start"], r["cfo_clipped"]) for r in records] == [(100, False), (900, False)]
    assert [r["cfo"] for r in records] == pytest.approx((cfo[:2] + 0.5) % 1 - 0.5, abs=2e-4)


@pytest.mark.parametrize(("chains", "taps", "repeats"), [(1, 1, 1), (4, 3, 1), (2, 7, 4)])
def test_the_law_of_wilks_statistic(rng, chains, taps, repeats):
    basis = np.linalg.qr(noise(rng, 24, taps))[0].T
    drawn = np.array([wilks(window, basis)[0] for window in noise(rng, 8000, chains, 24)])
    sums = sum(np.roll(drawn, k) for k in range(repeats))
    threshold = wilks_threshold(24 - chains - taps + 1, chains, taps, 0.03, repeats)
    assert np.mean(sums > threshold) == pytest.approx(0.03, rel=0.25)
