# SPDX-License-Identifier: GPL-3.0-or-later
"""`period` and `start`."""

import numpy as np
import pytest
from gnuradio import mmsync
from support import QPSK, noise, stream, through_rays, wrap


def test_bursts_off_the_schedule_are_passed_over(rng):
    due = 300 + 1000 * np.arange(20)
    samples = stream(rng, np.r_[due, due + 500], 20200)[0]
    assert mmsync.detect(samples, QPSK, period=1000).start.tolist() == due.tolist()


@pytest.mark.parametrize("drift", [-3.3, 0.04, 0.7, 5])
def test_clock_drift_is_followed(rng, drift):
    due = np.rint(300 + (1000 + drift) * np.arange(100)).astype(int)
    samples = stream(rng, np.r_[due, due[:-1] + 500], due[-1] + 64)[0]
    assert mmsync.detect(samples, QPSK, period=1000).start.tolist() == due.tolist()


def test_the_lock_coasts_over_two_missing_frames(rng):
    due = np.delete(300 + 1000 * np.arange(12), [4, 5])
    samples = stream(rng, np.r_[due, 4800], 12000)[0]
    assert mmsync.detect(samples, QPSK, period=1000).start.tolist() == due.tolist()


@pytest.mark.parametrize("jump", [-400, 37, 12345])
@pytest.mark.parametrize("after", [2, 10])
def test_no_frame_is_lost_to_a_jump(rng, jump, after):
    starts = 300 + 1000 * np.arange(10 + after) + jump * (np.arange(10 + after) >= 10)
    samples = stream(rng, starts, starts[-1] + 300)[0]
    assert mmsync.detect(samples, QPSK, period=1000).start.tolist() == starts.tolist()


def test_a_lock_finds_weaker_frames_than_a_search(rng):
    due = 100 + 2000 * np.arange(200)
    samples = stream(rng, due, 400_000, -7)[0]
    locked, searching = (
        np.isin(due, mmsync.detect(samples, QPSK, period=p).start).mean() for p in (2000, None)
    )
    assert locked > searching + 0.1


def test_known_timing_reports_every_frame_however_weak(rng):
    samples = noise(rng, 4, 1064)
    assert mmsync.detect(samples, QPSK, start=0, period=250).start.tolist() == [
        0,
        250,
        500,
        750,
        1000,
    ]
    assert mmsync.detect(samples, QPSK, start=10, period=333.4).start.tolist() == [10, 343, 677]
    assert mmsync.detect(0 * samples, QPSK, start=5).start.tolist() == [5]
    assert len(mmsync.detect(samples, QPSK, start=1001)) == 0


def train(rng, count, snr_db, delay=0.0, seed=0):
    t = mmsync.make_training("qpsk", 64, seed)
    return t, *through_rays(rng, t, count, 4, snr_db, lambda _: [delay], rng.uniform(-0.5, 0.5))


@pytest.mark.parametrize("seed", range(10))
def test_integration_finds_a_train_at_minus_15_db(seed):
    t, samples, starts, cfo = train(np.random.default_rng(seed), 40, -15, seed / 10, seed)
    assert len(mmsync.detect(samples, t, period=600)) == 0
    found = mmsync.detect(samples, t, period=600, integrate=16)
    assert len(found) >= 38
    assert abs(found.start[:, None] - starts).min(axis=1).max() <= 1
    assert abs(wrap(found.cfo - cfo[0])).max() < 0.3 / 64


@pytest.mark.parametrize("snr_db", [-8, 20])
def test_integration_reports_no_frame_where_the_train_is_not(rng, snr_db):
    t, samples, starts, _ = train(rng, 48, snr_db)
    silent = np.r_[0:5, 22:25, 41:48]
    for start in starts[silent]:
        samples[:, start - 20 : start + 200] = noise(rng, 4, 220)
    found = mmsync.detect(samples, t, period=600, integrate=16)
    assert found.start.tolist() == np.delete(starts, silent).tolist()


def test_integration_keeps_strong_frames_whose_cfos_differ(rng):
    samples, starts, _ = through_rays(rng, QPSK, 21, 4, 10, lambda rng: [0, 2])
    assert mmsync.detect(samples, QPSK, period=600, integrate=8).start.tolist() == starts.tolist()


@pytest.mark.slow
def test_integration_keeps_to_the_false_alarm_rate(rng):
    frames = len(mmsync.detect(noise(rng, 2, 10**6), QPSK, pfa=1e-3, period=100, integrate=4))
    assert 1000 / 5 <= frames <= 1300
