# SPDX-License-Identifier: GPL-3.0-or-later
"""What `noise="auto"` fits: DC, tones, coloured noise, the I/Q image and phase noise."""

import numpy as np
import pytest
from gnuradio import mmsync
from scipy import signal
from support import QPSK, column, frames, gains, noise, stream, symbols, tone, wrap

AUTO = {"taps": "auto", "noise": "auto"}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def assert_honest(estimate, cfo, snr_db):
    assert 0.8 < rms(wrap(estimate.cfo - cfo) / estimate.cfo_std) < 1.25
    assert 10 * np.log10(estimate.snr_unbiased.mean()) == pytest.approx(snr_db, abs=0.5)
    assert np.mean([bool(flags) for flags in estimate.flags]) < 0.03


def wandering(rng, count, level, chains=4):
    h, cfo = gains(rng, count, chains, 20), rng.uniform(-0.5, 0.5, count)
    walk = np.cumsum(level * rng.standard_normal((count, 64)), axis=1)
    sent = QPSK * tone(cfo, 64) * np.exp(1j * walk)
    return h[..., None] * sent[:, None] + noise(rng, count, chains, 64), cfo


def test_dc_on_one_chain(rng):
    y, h, cfo = frames(rng, 300, 20)
    y[:, 2] += 10**1.5 * np.exp(1j)
    estimate = mmsync.estimate(y, QPSK, **AUTO)
    assert_honest(estimate, cfo, 20)
    assert np.median(estimate.dc_db[:, 2] + 20 * np.log10(abs(h[:, 2]))) == pytest.approx(
        30, abs=0.2
    )


@pytest.mark.parametrize("chains", [1, 4])
def test_the_taps_never_fit_a_tone(rng, chains):
    y, _, cfo = frames(rng, 300, 20, chains=chains)
    y += gains(rng, 300, chains, 25)[..., None] * tone(rng.uniform(-0.5, 0.5, 300), 64)[:, None]
    estimate = mmsync.estimate(y, QPSK, **AUTO)
    assert_honest(estimate, cfo, 20)
    assert (estimate.taps == 1).mean() > 0.97


def test_iq_image(rng):
    y, _, cfo = frames(rng, 300, 30)
    y += 10 ** (-22 / 20) * np.exp(2j * np.pi * rng.random((4, 1))) * y.conj()
    estimate = mmsync.estimate(y, QPSK, **AUTO)
    assert_honest(estimate, cfo, 30)
    assert np.median(estimate.image_db, axis=0) == pytest.approx([-22] * 4, abs=0.3)


@pytest.mark.parametrize("sps", [1, 4])
def test_noise_in_a_third_of_the_band(rng, sps):
    t, cfo = mmsync.shape_training(QPSK, sps), rng.uniform(-0.5, 0.5, 300) * (sps == 1)
    y = gains(rng, 300, 4, 20)[..., None] * (t * tone(cfo, len(t)))[:, None]
    lowpass = signal.firwin(65, 1 / 3)
    coloured = signal.lfilter(lowpass / np.linalg.norm(lowpass), 1, noise(rng, 300, 4, 64 + len(t)))
    assert_honest(mmsync.estimate(y + coloured[..., 64:], t, **AUTO), cfo, 20)


@pytest.mark.parametrize("level", [0.003, 0.01, 0.1])
def test_phase_noise_reaches_the_hybrid_bound(rng, level):
    y, cfo = wandering(rng, 600, level)
    estimate = mmsync.estimate(y, QPSK, **AUTO, phase_noise="auto")
    assert_honest(estimate, cfo, 20)
    bound = mmsync.crlb([10] * 4, 1, QPSK, phase_noise=level).cfo
    assert np.mean(wrap(estimate.cfo - cfo) ** 2) / bound == pytest.approx(1, abs=0.2)
    assert np.median(estimate.phase_noise) == pytest.approx(level, rel=0.25)


def test_a_given_level_serves_a_single_frame(rng):
    y, cfo = wandering(rng, 1, 0.1)
    estimate = mmsync.estimate(y[0], QPSK, phase_noise=0.1)
    assert estimate.snr_unbiased_db == pytest.approx(20, abs=1)
    assert abs(wrap(estimate.cfo - cfo[0])) < 4 * estimate.cfo_std


def test_a_stream_pools_the_level_and_flags_the_frames_before_it_can(rng):
    y, cfo = wandering(rng, 100, 0.1)
    samples = np.concatenate([noise(rng, 100, 4, 200), y], axis=-1).swapaxes(0, 1).reshape(4, -1)
    records = mmsync.process(samples, QPSK)
    flagged = np.array([bool(record["flags"]) for record in records])
    snr_error = column(records, "snr_unbiased") - 100
    assert flagged[:7].all()
    assert flagged[7:].mean() < 0.03
    assert 0.8 < rms(snr_error[7:] / column(records, "snr_std")[7:]) < 1.25
    assert column(records, "phase_noise")[20:] == pytest.approx(np.full(80, 0.1), rel=0.15)
    assert 0.8 < rms(wrap(column(records, "cfo") - cfo) / column(records, "cfo_std")) < 1.25


def test_relative_phase_under_multipath(rng):
    response = noise(rng, 4, 5) * [2, 5, 8, 5, 2]
    heard = np.array([np.convolve(QPSK, row) for row in response])
    y = heard[:, 2:66] * tone(rng.uniform(-0.5, 0.5, 500), 64)[:, None] + noise(rng, 500, 4, 64)
    estimate = mmsync.estimate(y, QPSK, **AUTO)
    error = np.angle(np.exp(1j * (estimate.relative_phase - np.angle(heard @ heard[0].conj()))))
    for chain in (1, 2, 3):
        assert 0.8 < rms(error[:, chain] / estimate.relative_phase_std[:, chain]) < 1.25


def test_combining_takes_the_dc_and_the_image_out_of_the_payload(rng):
    sent = np.r_[QPSK, symbols(rng, 32)]
    y = gains(rng, 50, 4, 30)[..., None] * sent * tone(0.07, 96) + noise(rng, 50, 4, 96)
    y += 0.08j * y.conj() + 60
    combined = mmsync.combine(y, mmsync.estimate(y[..., :64], QPSK, **AUTO))
    assert 20 * np.log10(rms(abs(combined - sent)[:, 64:])) < -34  # four chains give 36 dB


def test_band_snr_leaves_out_the_noise_beside_an_oversampled_training(rng):
    training = mmsync.make_training("qpsk:64,sps=4")
    samples = stream(rng, 400 + 800 * np.arange(20), 16400, 10, training)[0]
    records = mmsync.process(samples, training)
    assert np.median(column(records, "idle_snr_db")) == pytest.approx(10, abs=0.3)
    # The band is between one symbol rate and 1.35 of it.
    assert 14.6 < np.median(column(records, "band_snr_db")) < 16.1


def short_captures(rng, level, count):
    """Each holds two frames of a 200-sample training, at a CFO of its own."""
    t, cfo = symbols(rng, 200), rng.uniform(-0.003, 0.003, count)
    sent = np.tile(np.r_[np.zeros(300), t, np.zeros(50)], 2)
    walk = np.cumsum(level * rng.standard_normal((count, len(sent))), axis=1)
    y = 6 * sent * tone(cfo, len(sent)) * np.exp(1j * walk) + noise(rng, *walk.shape)
    return t, y[:, None], np.repeat(cfo, 2)


@pytest.mark.parametrize(("level", "least", "most"), [(0, 0.6, 1.1), (0.004, 0.8, 1.45)])
def test_two_frames_allow_for_the_phase_noise_that_they_cannot_rule_out(rng, level, least, most):
    t, captures, cfo = short_captures(rng, level, 50)
    records = [r for each in captures for r in mmsync.process(each, t, max_cfo=0.004)]
    assert least < rms((column(records, "cfo") - cfo) / column(records, "cfo_std")) < most


def test_a_stacks_captures_share_their_phase_noise(rng):
    t, captures, cfo = short_captures(rng, 0.004, 120)
    records = mmsync.process(
        captures.repeat(2, axis=1) + noise(rng, 120, 2, 1100), t, max_cfo=0.004
    )[40:]
    assert 0.85 < rms((column(records, "cfo") - cfo[40:]) / column(records, "cfo_std")) < 1.15
    assert np.median(column(records, "phase_noise")) == pytest.approx(0.004, rel=0.25)


def test_no_term_switches_another_off(rng):
    """Echoes, a tone, the image, clicks, a jammer and phase noise, all at once."""
    count, t = 60, symbols(rng, 256)
    sent = np.hstack([symbols(rng, count, 2), np.tile(t, (count, 1))])
    echoes = noise(rng, 4, 3) * [1, 0.5, 0.3]
    echoes *= 30 / np.linalg.norm(echoes, axis=1, keepdims=True)
    heard = echoes @ np.lib.stride_tricks.sliding_window_view(sent, 256, axis=1)[:, ::-1]
    cfo, walk = rng.uniform(-0.1, 0.1, count), 0.01 * rng.standard_normal((count, 256)).cumsum(1)
    y = heard * (tone(cfo, 256) * np.exp(1j * walk))[:, None] + noise(rng, count, 4, 256)
    y += 3 * noise(rng, 4, 1) * noise(rng, count, 1, 256)
    y += 0.05j * y.conj() + 10 * noise(rng, 4, 1) * tone(0.31, 256)
    y[..., [40, 171]] += 100 * noise(rng, count, 4, 2)
    found = mmsync.estimate(y, t, **AUTO, phase_noise="auto")
    assert 0.8 < rms((found.cfo - cfo) / found.cfo_std) < 1.25
    assert found.noise_correlated.all()
    assert np.median(found.outliers) == 2
    assert np.median(found.image_db) == pytest.approx(-26, abs=0.5)
    assert np.median(found.phase_noise) == pytest.approx(0.01, rel=0.2)
    assert np.median(found.amplitude_unbiased) == pytest.approx(30, rel=0.02)
    assert np.mean([bool(flags) for flags in found.flags]) < 0.05
