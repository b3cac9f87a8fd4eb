# SPDX-License-Identifier: GPL-3.0-or-later
"""When a frame arrives, and what close and far echoes do to its response and its phase."""

import numpy as np
import pytest
from bursts import pulses, root_cosine
from gnuradio import mmsync
from scipy import optimize
from support import QPSK, column, noise, symbols, through_rays


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def late(x, delay):
    return np.fft.ifft(np.fft.fft(x) * np.exp(-2j * np.pi * np.fft.fftfreq(len(x)) * delay))


@pytest.mark.parametrize("chains", [1, 3])
@pytest.mark.parametrize(("spec", "gap"), [("qpsk:256", 9.4), ("qpsk:256", 27), ("80211a", 21.5)])
@pytest.mark.parametrize(("first_db", "is_first"), [(-2, True), (-8, False)])
def test_a_frame_starts_at_its_first_strong_path(rng, chains, spec, gap, first_db, is_first):
    t = mmsync.make_training(spec)
    sent = np.r_[np.zeros(400), t, symbols(rng, 200), np.zeros(100)]
    phases = np.exp(2j * np.pi * rng.random((2, 8, chains, 1)))
    heard = 10 ** (first_db / 20) * phases[0] * late(sent, 0.2) + phases[1] * late(sent, 0.2 + gap)
    samples = 10 * np.hstack(heard) + noise(rng, chains, 8 * len(sent))
    records = mmsync.process(samples, t, max_cfo=1e-3)
    arrivals = column(records, "start") % len(sent) + column(records, "timing") - 400.2
    assert arrivals == pytest.approx(np.full(8, 0 if is_first else gap), abs=0.2)
    wanted = 20 + 10 * np.log10(1 + 10 ** (first_db / 10))
    assert np.median(column(records, "snr_unbiased_db")) == pytest.approx(wanted, abs=0.5)


@pytest.mark.filterwarnings("ignore:the training is ambiguous")
@pytest.mark.parametrize("spec", ["80211a", "golay:256", "mseq:255"])
def test_a_trainings_own_side_lobes_are_no_earlier_path(rng, spec):
    t = mmsync.make_training(spec)
    samples, starts, _ = through_rays(rng, t, 40, 1, 6, lambda r: r.uniform(0, 2, 3), 0, 1000)
    assert mmsync.detect(samples, t, max_cfo=1e-3).start == pytest.approx(starts + 1, abs=2)


def test_the_timing_of_one_path_is_as_good_as_the_correlations_peak(rng):
    t, delays = mmsync.make_training("qpsk:400"), rng.random(25)
    sent = np.r_[np.zeros(300), t, np.zeros(300)]
    frames = [60 * late(sent, delay) + noise(rng, len(sent)) for delay in delays]
    records = mmsync.process(np.concatenate(frames), t, max_cfo=0)
    ours = column(records, "start") % len(sent) - 300 + column(records, "timing")
    peaks = [
        optimize.minimize_scalar(
            lambda d, y=y: -abs(np.vdot(late(sent, d), y)), bounds=(-0.3, 1.3), method="bounded"
        ).x
        for y in frames
    ]
    assert rms(ours - delays) < 1.3 * rms(peaks - delays)


@pytest.mark.parametrize("length", [353, 1021])
def test_a_chirps_response_holds_across_its_band(rng, length):
    t, gains = mmsync.make_training(f"zc:{length}"), np.array([30, 0, 0, -6j, *[0] * 20, 9])
    y = np.convolve(np.pad(t, 300), gains)
    (record,) = mmsync.process(y + noise(rng, len(y)), t, max_cfo=0.1 / length)
    taps = np.array(record["response"][0]) @ [1, 1j]
    ratio = abs(np.fft.fft(taps, 512)) / abs(np.fft.fft(gains, 512))
    assert abs(20 * np.log10(ratio)).max() < 1


@pytest.mark.parametrize(("delay", "echo"), [(0, 0), (0.25, 0.3), (0.5, 0.3), (0.5, 0.1)])
def test_the_phases_error_bar_covers_a_close_echo(rng, delay, echo):
    times, frames = np.arange(800) / 4 - 40, []
    for _ in range(40):
        burst, start = np.r_[QPSK, symbols(rng, 60)], rng.random() / 4
        main, later = (pulses(burst, times - start - each, root_cosine) for each in (0, delay))
        frames.append(main + echo * np.exp(2j * np.pi * rng.random()) * later)
    samples = 30 * np.concatenate(frames)
    records = mmsync.process(samples + noise(rng, len(samples)), "qpsk:64,sps=4", max_cfo=0.01)
    assert 0.5 < rms(column(records, "phase") / column(records, "phase_std")) < 2
