# SPDX-License-Identifier: GPL-3.0-or-later
"""Calibrating a digital array, and each frame's direction on it."""

import json

import numpy as np
import pytest
from flowgraphs import five_blocks, play
from gnuradio import mmsync
from support import QPSK, assert_same_records, column, noise, run, symbols

GAIN, PHASE = np.array([1, 0.5, 2, 1.1]), np.array([0, 1, -2.5, 3])
DELAY = np.array([0, 3000.3, -1200, -0.45])
LINE, TRAINING = mmsync.Array("ula:4"), mmsync.shape_training(QPSK, 2)


def through_the_chains(rng, sent, azimuth=0.0, delay=DELAY):
    size = len(sent) + 8192
    late = np.fft.ifft(
        np.fft.fft(sent, size) * np.exp(-2j * np.pi * np.outer(delay, np.fft.fftfreq(size)))
    )
    each = 2 * LINE.steering(azimuth) * GAIN * np.exp(1j * PHASE)
    return (each[:, None] * late[:, : len(sent)] + noise(rng, 4, len(sent)) + 0.5).astype(
        np.complex64
    )


def bursts(rng, azimuth):
    sent = np.zeros((10, 1000), complex)
    sent[:, 200 : 200 + len(TRAINING)] = 10 * TRAINING
    return through_the_chains(rng, np.pad(sent.ravel(), 4000), azimuth)


def test_values_and_error_bars_at_low_snr(rng):
    errors = []
    for _ in range(15):
        c = mmsync.calibrate(
            through_the_chains(rng, noise(rng, 20000), 0.4), rx_array=LINE, azimuth=0.4
        )
        off = c.gain - GAIN, np.angle(np.exp(1j * (c.phase - PHASE))), c.delay - DELAY
        errors.append(
            np.array(off)[:, 1:] / np.array([c.gain_std, c.phase_std, c.delay_std])[:, 1:]
        )
    assert np.sqrt(np.mean(np.square(errors), axis=(0, 2))) == pytest.approx([1, 1, 1], abs=0.3)


def test_a_tone_tells_no_delay(rng):
    capture = through_the_chains(rng, 10 * np.exp(0.3j * np.arange(20000)), delay=np.zeros(4))
    with pytest.warns(mmsync.SyncWarning, match="tone"):
        found = mmsync.calibrate(capture)
    assert found.phase == pytest.approx(PHASE, abs=0.01)
    assert not found.delay.any()


def test_a_signal_that_repeats_and_a_dead_chain(rng):
    capture = through_the_chains(rng, 10 * np.tile(symbols(rng, 100), 200), delay=[0, 3, 0, 0])
    with pytest.warns(mmsync.SyncWarning, match="repeats"):
        assert mmsync.calibrate(capture).delay[1] == pytest.approx(3, abs=0.01)
    capture = through_the_chains(rng, 10 * noise(rng, 20000))
    capture[2] = noise(rng, 20000)
    with pytest.raises(ValueError, match="chain 2 has no signal"):
        mmsync.calibrate(capture)


def test_from_a_splitter_to_directions(rng, tmp_path):
    np.save(tmp_path / "splitter.npy", through_the_chains(rng, 30 * noise(rng, 50000)))
    run("calibrate", "splitter.npy", "--carrier", "2.4GHz", cwd=tmp_path)
    options = {"calibration": tmp_path / "calibration.json", "rx_array": "ula:4"}
    samples = bursts(rng, np.radians(25))
    records = mmsync.process(samples, TRAINING, carrier=2.4e9, **options)
    assert column(records, "start").tolist() == list(range(4200, 14000, 1000))
    assert (abs(column(records, "arrival_deg") - 25) < 4 * column(records, "arrival_std_deg")).all()
    assert column(records, "arrival_std_deg").max() < 0.15
    with pytest.warns(mmsync.SyncWarning, match="2400 MHz, but this one is 2450 MHz"):
        mmsync.process(samples[:, :5000], TRAINING, carrier=2.45e9, **options)

    one = play(samples, mmsync.synchronizer(TRAINING, 4, **options), chunk=700)
    assert one.samples.shape[1] == samples.shape[1]
    assert column(one.records, "arrival_deg") == pytest.approx(column(records, "arrival_deg"))
    five = five_blocks(TRAINING, 4)
    five[0] = mmsync.whitener(np.eye(4), calibration=options["calibration"])
    five[3] = mmsync.parameter_tagger(TRAINING, 4, rx_array="ula:4")
    assert_same_records(play(samples, *five).records, one.records, rtol=1e-4)
    (tmp_path / "notes.json").write_text("{}")
    refused = run("calibrate", "splitter.npy", "--output", "notes.json", expect=2, cwd=tmp_path)
    assert "not a calibration" in refused.stderr


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({}, "is for 2 chain"),
        ({"calibration_format": 2}, "newer"),
        ({"gain": [1, 0]}, "gain must be"),
        ({"delay": [0]}, "each of 2 chains"),
    ],
)
def test_bad_files(rng, tmp_path, change, cause):
    stored = {"calibration_format": 1, "gain": [1, 1], "phase": [0, 1], "delay": [0, 5]}
    (tmp_path / "c.json").write_text(json.dumps(stored | change))
    with pytest.raises(ValueError, match=cause):
        mmsync.process(noise(rng, 4, 1000), QPSK, calibration=tmp_path / "c.json")


@pytest.mark.parametrize("late", [5, 1])
def test_an_echo_does_not_pull_a_calibration_in_silence(rng, late, recwarn):
    sent = 30 * noise(rng, 2**15)
    heard = LINE.steering([0.0]) * sent + 0.5 * LINE.steering([0.6]) * np.roll(sent, late)
    capture = (GAIN * np.exp(1j * PHASE))[:, None] * heard + noise(rng, 4, len(sent))
    found = mmsync.calibrate(capture, rx_array=LINE)
    off = abs(np.angle(np.exp(1j * (found.phase - PHASE))))
    assert (off <= 2 * found.phase_std).all()
    if late > 1:
        assert off.max() < 0.02
        assert found.gain == pytest.approx(GAIN, rel=0.03)
    else:
        assert "from an echo" in str(recwarn.pop(mmsync.SyncWarning).message)
