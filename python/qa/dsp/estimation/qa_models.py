# SPDX-License-Identifier: GPL-3.0-or-later
"""Several taps, unequal and correlated noise, and the choice between them."""

import numpy as np
import pytest
from bursts import pulses, root_cosine
from gnuradio import mmsync
from support import QPSK, frames, gains, noise, symbols, tone, wrap

AUTO = {"taps": "auto", "noise": "auto"}


def multipath(rng, count, snr_db, profile=(0.1, 0.3, 1, 0.4, 0.2), t=QPSK):
    """Frames between unknown symbols, with their taps (frames, 4, taps) and CFOs."""
    h = noise(rng, count, 4, len(profile)) * np.sqrt(profile)
    h *= np.sqrt(10 ** (snr_db / 10) * 4 / (abs(h) ** 2).sum(axis=(1, 2), keepdims=True))
    edge = len(profile) // 2
    sent = np.hstack([symbols(rng, count, edge), np.tile(t, (count, 1)), symbols(rng, count, edge)])
    copies = np.lib.stride_tricks.sliding_window_view(sent, len(t), axis=1)[:, ::-1]
    cfo = rng.uniform(-0.5, 0.5, count)
    return h @ copies * tone(cfo, len(t))[:, None] + noise(rng, count, 4, len(t)), h, cfo


@pytest.mark.parametrize(("snr_db", "chains"), [(-5, 4), (10, 4), (40, 4), (10, 1), (10, 16)])
def test_auto_keeps_the_papers_estimator_where_it_holds(rng, snr_db, chains):
    y = frames(rng, 2000, snr_db, chains=chains)[0]
    auto, paper = mmsync.estimate(y, QPSK, **AUTO), mmsync.estimate(y, QPSK)
    kept = (auto.taps == 1) & (auto.noise == "common")
    assert kept.mean() >= 0.99
    for name in ("cfo", "phase", "snr", "cfo_std"):
        np.testing.assert_array_equal(getattr(auto, name)[kept], getattr(paper, name)[kept])


@pytest.mark.parametrize("snr_db", [0, 10, 30])
def test_multipath_snr_and_error_bars(rng, snr_db):
    y, h, cfo = multipath(rng, 1500, snr_db)
    auto = mmsync.estimate(y, QPSK, **AUTO)
    assert 10 * np.log10(auto.snr_unbiased.mean()) == pytest.approx(snr_db, abs=0.2)
    assert np.std(wrap(auto.cfo - cfo) / auto.cfo_std) == pytest.approx(1, abs=0.08)
    if snr_db >= 10:
        assert auto.snr_db.mean() == pytest.approx(snr_db, abs=0.5)
        assert mmsync.estimate(y, QPSK).snr_db.mean() < snr_db - 8
        fixed = mmsync.estimate(y, QPSK, taps=5)
        strongest = np.take_along_axis(h, abs(fixed.response).argmax(-1)[..., None], -1)[..., 0]
        error = np.angle(np.exp(1j * fixed.phase) / strongest)
        assert np.std(error / fixed.phase_std) == pytest.approx(1, abs=0.08)


def test_unequal_noise(rng):
    sigma = np.array([1, 1, 3, 10])
    h, cfo = np.array([2, 1j, 3, 4]), rng.uniform(-0.5, 0.5, 4000)
    y = h[:, None] * (QPSK * tone(cfo, 64))[:, None] + sigma[:, None] * noise(rng, 4000, 4, 64)
    estimate = mmsync.estimate(y, QPSK, **AUTO)
    assert (estimate.noise == "per-chain").all()
    np.testing.assert_allclose(
        estimate.chain_snr_unbiased.mean(axis=0), abs(h / sigma) ** 2, rtol=0.03
    )
    error = wrap(estimate.cfo - cfo)
    assert np.mean(error**2) / mmsync.crlb(abs(h / sigma), 1, QPSK).cfo < 1.1
    assert np.std(error / estimate.cfo_std) == pytest.approx(1, abs=0.08)


def test_a_jammer_spoils_neither_the_cfo_nor_its_error_bar(rng):
    y, h, cfo = frames(rng, 2000, 5)
    estimate = mmsync.estimate(
        y + gains(rng, 2000, 4, 30)[..., None] * noise(rng, 2000, 1, 64), QPSK, **AUTO
    )
    error = wrap(estimate.cfo - cfo)
    assert estimate.noise_correlated.all()
    assert np.median(error**2 / mmsync.crlb(abs(h), 1, QPSK).cfo) < 1
    assert np.std(error / estimate.cfo_std) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("taps", ["auto", 33])
def test_oversampled_training_with_dependent_taps(rng, taps):
    # One period of a band-limited signal: its delayed copies span only 9 dimensions.
    spectrum = np.zeros(64, complex)
    spectrum[np.arange(-4, 5)] = symbols(rng, 9)
    t, late = (
        np.tile(np.fft.ifft(spectrum * np.exp(-2j * np.pi * np.fft.fftfreq(64) * d)), 4)
        for d in (0, 1.4)
    )
    y = 10 * late / np.sqrt(np.mean(abs(t) ** 2)) * tone(0.001, 256) + noise(rng, 300, 1, 256)
    estimate = mmsync.estimate(y, t, taps=taps, max_cfo=0.004)
    assert 10 * np.log10(estimate.snr_unbiased.mean()) == pytest.approx(20, abs=0.2)
    assert np.std((estimate.cfo - 0.001) / estimate.cfo_std) == pytest.approx(1, abs=0.15)
    assert abs(estimate.response).max() < 30


def test_an_echo_at_the_taps_edge_does_not_take_over_the_phase(rng):
    sent, times = mmsync.make_training("qpsk:64"), np.arange(800) / 4 - 40
    frames = []
    for late in np.arange(30) / 120:
        burst = np.r_[sent, symbols(rng, 60)]
        main, echo = (pulses(burst, times - late - delay, root_cosine) for delay in (0, 1.25))
        frames.append(main + 0.3j * echo + 0.16 * noise(rng, 800))
    records = mmsync.process(np.concatenate(frames), "qpsk:64,sps=4", max_cfo=0.01)
    assert len(records) == 30
    # The echo cannot turn the sum by more than its own share.
    assert max(abs(record["phase"][0]) for record in records) < np.arcsin(0.3)
