# SPDX-License-Identifier: GPL-3.0-or-later
"""The first look at a capture."""

import json
import shlex
import shutil

import numpy as np
import pytest
from gnuradio import mmsync
from gnuradio.mmsync.dsp.inspection.findings import inspect_samples
from gnuradio.mmsync.dsp.inspection.repeats import repeated_part
from gnuradio.mmsync.dsp.inspection.storage import likely_chains, likely_format
from support import RECORDINGS, column, json_lines, noise, run, symbols


@pytest.mark.parametrize("level", [0.03, 0.25])
@pytest.mark.parametrize("sps", [1, 4])
def test_the_format_shows_in_the_bytes(level, sps):
    x = mmsync.simulate(20, chains=1, sps=sps).samples[0]
    parts = (level * x / x.std()).view(np.float32)
    stored = {
        "cf32": parts,
        "cf64": parts.astype("<f8"),
        "ci16": np.rint(2**15 * parts).astype("<i2"),
    }
    stored |= {
        "ci8": np.rint(128 * parts).astype("i1"),
        "cu8": np.rint(128 * parts + 127.5).astype("u1"),
    }
    assert [likely_format(values.tobytes()) for values in stored.values()] == list(stored)


@pytest.mark.parametrize("chains", [1, 2, 4, 8])
@pytest.mark.parametrize("sps", [1, 2, 4])
def test_interleaved_chains_are_counted(chains, sps):
    x = mmsync.simulate(30, chains=chains, sps=sps, snr_db=15, cfo=0.01).samples
    assert likely_chains(x.T.ravel().astype(complex)) == chains


def test_bursts_their_period_and_their_symbols():
    link = mmsync.simulate(12, sps=4, gap=2000, snr_db=15, cfo=0.1)
    found = inspect_samples(link.samples)
    assert found.bursts[:, 0] == pytest.approx([t.start for t in link.truth], abs=24)
    assert (found.period, found.sps, found.ofdm, found.clipped) == (
        pytest.approx(3024, abs=1),
        pytest.approx(4, rel=0.005),
        None,
        0,
    )
    assert found.band == pytest.approx((0.1 - 0.15, 0.1 + 0.15), abs=0.025)
    rms = link.samples.std()
    assert (
        inspect_samples(link.samples.view(np.float32).clip(-rms, rms).view(np.complex64)).clipped
        > 0.05
    )


@pytest.mark.parametrize(("fft", "cp"), [(64, 16), (256, 32), (1024, 72)])
@pytest.mark.parametrize("snr_db", [3, 15])
def test_the_size_and_prefix_of_ofdm(fft, cp, snr_db):
    link = mmsync.simulate(
        4, chains=1, layout=f"fft={fft},cp={cp}", payload=20, snr_db=snr_db, cfo=0.01
    )
    assert inspect_samples(link.samples).ofdm == (fft, cp)


def test_a_tone_is_not_clipped_and_a_constant_is_refused():
    assert inspect_samples(np.exp(0.3j * np.arange(50_000), dtype=np.complex64)[None]).clipped == 0
    for value in (0, 1, np.nan):
        with pytest.raises(ValueError, match="never change"):
            inspect_samples(np.full((2, 500), value, np.complex64))


def test_noise_shows_nothing(rng):
    for count in (100, 5000, 300_000):
        found = inspect_samples(noise(rng, 1, count))
        assert found.is_like_noise
        assert repeated_part(found.strongest, found.bursts) is None


@pytest.mark.filterwarnings("ignore:.*start or end cuts")
def test_a_looped_buffer_is_its_own_training(rng):
    x = np.tile(symbols(rng, 700), 10) + 0.1 * noise(rng, 7000)
    part = repeated_part(x, np.empty((0, 2), int))
    assert len(part) == 700
    assert set(np.diff(column(mmsync.process(x, part, max_cfo=1e-3), "start"))) == {700}


@pytest.mark.parametrize("options", [{}, {"sps": 4}, {"cfo": None, "radio": "typical"}])
def test_a_short_training_is_learnt_beside_a_long_payload(options):
    link = mmsync.simulate(10, **{"chains": 1, "cfo": 0.02, "snr_db": 15, "gap": 900} | options)
    found = inspect_samples(link.samples)
    assert len(repeated_part(found.strongest, found.bursts)) == pytest.approx(
        len(link.training), rel=0.15
    )


def test_a_learnt_training_finds_every_burst(tmp_path):
    link = mmsync.simulate(
        12, chains=1, training="qpsk:200,seed=5", gap_jitter=300, snr_db=15, cfo=0.02
    )
    link.samples.tofile(tmp_path / "capture.bin")
    said = run("inspect", "capture.bin", "--learn", "t.npy", "--plot", "p.png", cwd=tmp_path).stdout
    assert "cf32 (a guess)" in said
    assert "relative to this capture" in said
    assert len(np.load(tmp_path / "t.npy")) == pytest.approx(200, abs=12)
    records = json_lines(
        run(*shlex.split(said.split("Next: mmsync")[1]), "--json", cwd=tmp_path).stdout
    )
    assert np.ptp(column(records, "start") - [t.start for t in link.truth]) == 0
    assert (tmp_path / "p.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("options", "flags", "cause"),
    [
        ({"training": "80211a"}, ["--training", "zc:63"], "holds 80211a"),
        pytest.param(
            {"sps": 4, "training": "qpsk:256,seed=2"},
            ["--training", "qpsk:256,seed=2"],
            "add ,sps=4",
            marks=pytest.mark.slow,
        ),
        pytest.param({"chains": 4}, ["--training", "qpsk"], "--chains 4", marks=pytest.mark.slow),
        pytest.param(
            {}, ["--training", "zc", "--format", "ci8"], "--format cf32", marks=pytest.mark.slow
        ),
    ],
)
def test_estimate_names_why_it_found_nothing(tmp_path, options, flags, cause):
    link = mmsync.simulate(20, **{"chains": 1, "snr_db": 15, "cfo": 0.001} | options)
    link.samples.T.tofile(tmp_path / "x.cf32")
    assert cause in run("estimate", "x.cf32", *flags, "--max-cfo", 0.002, cwd=tmp_path).stderr


@pytest.mark.slow
@pytest.mark.skipif(not RECORDINGS.is_dir(), reason="no captures: set MMSYNC_RECORDINGS")
@pytest.mark.parametrize(
    ("name", "frames"),
    [
        ("wifi/cabled.ci16", 19),
        ("80211ad/loopback.ci16", 10),
        ("cellular/lte.cf32", 2),
        ("cellular/nr.cf32", 1),
    ],
)
def test_the_command_that_it_gives_works_on_real_recordings(tmp_path, name, frames):
    shutil.copyfile(RECORDINGS / name, tmp_path / "capture")
    told = json.loads(run("inspect", "capture", "--json", cwd=tmp_path).stdout)
    done = run(*shlex.split(told["command"])[1:], "--json", cwd=tmp_path)
    assert len(json_lines(done.stdout)) == frames
