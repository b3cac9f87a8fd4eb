# SPDX-License-Identifier: GPL-3.0-or-later
"""Trainings at the recording's rate."""

import json

import numpy as np
import pytest
from gnuradio import mmsync
from gnuradio.mmsync.dsp.training.names import Form
from gnuradio.mmsync.receiver.receiver import Receiver
from gnuradio.mmsync.receiver.settings import Settings
from scipy import signal
from support import QPSK, column, noise, run, symbols, tone


def heard(rng, sent, up, down, snr_db=30):
    """Three bursts in a stream of other symbols' samples, resampled by SciPy; and their starts."""
    lead = 200 * down
    filler = np.convolve(noise(rng, 4 * lead), sent[:32] / np.linalg.norm(sent[:32]))
    period = np.concatenate([filler[:lead], sent, filler[lead:][: lead + -len(sent) % down]])
    steep = signal.firwin(128 * max(up, down) + 1, 0.999 / max(up, down), window=("kaiser", 9))
    samples = signal.resample_poly(np.tile(period, 3), up, down, window=steep)
    samples = samples * tone(1e-3, len(samples)) + noise(rng, len(samples)) * 10 ** (-snr_db / 20)
    return samples[None], ((lead + len(period) * np.arange(3)) * up // down).tolist()


def assert_found(records, starts, snr_db=30, within=1.0):
    assert column(records, "start").tolist() == starts
    assert np.median(column(records, "snr_unbiased_db")) == pytest.approx(snr_db, abs=within)
    assert column(records, "cfo") == pytest.approx(1e-3, abs=4 * records[0]["cfo_std"])


@pytest.mark.parametrize(
    ("name", "sent", "native", "up", "down"),
    [
        ("80211a", "80211a,fft=256", 80e6, 5, 16),
        ("80211a-long", "80211a-long,fft=256", 80e6, 3, 10),
        ("lte-pss:1", "lte-pss:1,fft=512", 7.68e6, 25, 48),
        ("nr-pss:2,scs=30kHz", "nr-pss:2", 7.68e6, 6, 1),
        ("nr-pss,scs=120kHz", "nr-pss,fft=512", 61.44e6, 25, 32),
        ("80211ad", "80211ad,sps=4", 7.04e9, 5, 11),
    ],
)
@pytest.mark.filterwarnings("ignore:the training is ambiguous")
def test_a_standard_fits_itself(rng, name, sent, native, up, down):
    # The resampler smears the burst's two ends, which limits the fit to about 25 dB.
    samples, starts = heard(rng, mmsync.make_training(sent), up, down, 14)
    assert_found(
        mmsync.process(samples, name, sample_rate=native * up / down, max_cfo=0.002), starts, 14
    )


@pytest.mark.parametrize("name", ["80211a", "80211a-long", "lte-pss:2"])
def test_a_fraction_of_samples_an_ofdm_symbol(name):
    fine, coarse = (mmsync.make_training(name, fft=fft) for fft in (768, 76.8))
    np.testing.assert_allclose(coarse / coarse[0], fine[::10] / fine[0], atol=1e-9)


@pytest.mark.parametrize("rate", [5e6, 20.48e6, 40e6, 100e6])
@pytest.mark.filterwarnings("ignore:the training is ambiguous")
def test_a_standards_samples_at_a_testbeds_own_clock(rng, rate):
    samples, starts = heard(rng, mmsync.make_training("80211a"), 1, 1)
    assert_found(mmsync.process(samples, "80211a", sample_rate=rate, max_cfo=0.002), starts)


def test_the_choice_does_not_depend_on_the_chunks(rng):
    forms = [mmsync.make_training(f"80211a,rate={rate}") for rate in ("20.48MHz", "20MHz")]
    samples, starts = heard(rng, forms[0], 2, 2)

    def records(size):
        chunks = (
            (samples[:, k : k + size].astype("c8"), []) for k in range(0, samples.shape[1], size)
        )
        return list(Receiver(list(map(Form, forms)), 1, Settings(max_cfo=0.002)).records(chunks))

    assert_found(records(50), starts)
    assert records(50) == records(10**6)


@pytest.mark.parametrize(("up", "down"), [(5, 4), (3, 1), (2, 3)])
def test_training_rate(rng, up, down):
    whole = signal.upfirdn(
        signal.firwin(97, 1 / 3), np.r_[symbols(rng, 300), QPSK, symbols(rng, 300)], 3
    )
    first, whole = 900 + 48, whole / np.sqrt(np.mean(abs(whole[100:-100]) ** 2))
    training = whole[first:][:190]
    samples = signal.resample_poly(whole, up, down, window=("kaiser", 9))
    samples = samples * tone(1e-3, len(samples)) + noise(rng, len(samples)) / 100
    found = mmsync.process(samples[None], training, training_rate=down * 1e6, sample_rate=up * 1e6)
    assert_found(found, [first * up // down], 40, within=1.5)


@pytest.mark.parametrize("sps", [1.5, 2.5, 7.25])
def test_a_fraction_of_samples_a_symbol(sps):
    fine = mmsync.shape_training(QPSK, round(4 * sps))[::4]
    np.testing.assert_allclose(
        mmsync.make_training(f"qpsk,sps={sps}"), fine / np.sqrt(np.mean(abs(fine) ** 2)), atol=1e-9
    )


def test_a_files_symbols_and_its_own_rate(tmp_path):
    np.savetxt(tmp_path / "a,b.csv", np.c_[QPSK.real, QPSK.imag], delimiter=",")
    shaped = mmsync.make_training("qpsk,sps=2.5,rolloff=0.2")
    np.testing.assert_allclose(
        mmsync.read_training(f"{tmp_path}/a,b.csv,sps=2.5,rolloff=0.2"), shaped
    )
    np.savez(tmp_path / "t.npz", t=shaped, fs=1e6)
    assert len(mmsync.read_training(tmp_path / "t.npz", sample_rate=2e6)) == 2 * len(shaped) - 1
    assert len(mmsync.read_training(tmp_path / "t.npz")) == len(shaped)


def test_the_flags(tmp_path, rng):
    training = mmsync.make_training("qpsk,sps=2")
    samples, starts = heard(rng, training, 3, 2, 20)
    np.save(tmp_path / "x.npy", samples)
    training.astype("c16").tofile(tmp_path / "t.bin")
    flags = "--training=t.bin", "--training-format=cf64", "--training-rate=2MHz", "--json"
    done = run("estimate", "x.npy", *flags, "--rate=3MHz", cwd=tmp_path)
    assert_found(list(map(json.loads, done.stdout.splitlines())), starts, 20)
    assert "--rate" in run("estimate", "x.npy", *flags, expect=2, cwd=tmp_path).stderr


@pytest.mark.parametrize(
    ("spec", "error"),
    [
        ("nr-pss,scs=30kHz", "needs the sample rate"),
        ("nr-pss,rate=7.68MHz", "several subcarrier spacings"),
        ("80211a,rate=10MHz", "does not fit 10 MS/s"),
        ("80211a,rate=25mHz", "milli"),
        ("80211a,rate=25MHz,fft=64", "leave those out"),
        ("qpsk,rate=1MHz", "takes length"),
        ("qpsk:1k", "not a number"),
    ],
)
def test_a_bad_name_says_why(spec, error):
    with pytest.raises(ValueError, match=error):
        mmsync.make_training(spec)


def test_a_period_that_is_too_short_for_the_fitted_training(rng):
    sent = mmsync.make_training("80211a-long")
    samples, starts = heard(rng, sent, 1, 1)
    found = mmsync.process(samples, "80211a-long", sample_rate=100e6, period=560, max_cfo=0.002)
    assert_found(found, starts)
