# SPDX-License-Identifier: GPL-3.0-or-later
"""`process` and the receiver beneath it, against the command and the synchronizer block."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from flowgraphs import play
from gnuradio import mmsync
from gnuradio.mmsync.dsp.notices import collecting
from gnuradio.mmsync.io.recordings.recording import Recording
from gnuradio.mmsync.receiver.receiver import Receiver
from gnuradio.mmsync.receiver.settings import Settings
from support import QPSK, assert_same_records, column, json_lines, run


def test_a_path_a_recording_and_an_array_give_the_commands_records(capture, tmp_path):
    samples, command = capture
    wanted = json_lines(run(*command, "--json", "--rate", "2MHz", "--carrier", "1GHz").stdout)
    assert len(wanted) == 3
    path, clock = tmp_path / "capture.cf32", {"sample_rate": 2e6, "carrier": 1e9}
    assert mmsync.process(path, "qpsk", chains=4, **clock) == wanted
    assert mmsync.process(mmsync.open_recording(path, chains=4), "qpsk", **clock) == wanted
    for record in wanted:
        del record["recording"]
    assert mmsync.process(samples.astype(complex), "qpsk", rate=2e6, carrier=1e9) == wanted


def test_the_receiver_in_any_chunks_is_the_synchronizer(rng, tmp_path):
    link = mmsync.simulate(12, delay_spread=0.5, beam_overlap=0.7)
    block = play(link.samples, mmsync.synchronizer(link.training, 4, combiner=link.combiner))
    receiver = Receiver(link.training, 4, Settings(), link.combiner)
    receiver.correcting = True
    pieces = np.split(link.samples, np.sort(rng.integers(0, link.samples.shape[1], 40)), axis=1)
    batches = [frames for piece in pieces for frames in receiver.feed(piece)]
    batches += receiver.finish()
    corrected = np.empty(link.samples.shape[1], np.complex64)
    receiver.render(0, corrected)
    np.testing.assert_allclose(corrected, block.samples[0], atol=1e-5)
    for name in ("start", "cfo", "snr_unbiased"):
        ours = np.concatenate([frames.columns()[name] for frames in batches])
        np.testing.assert_allclose(ours, column(block.records, name), rtol=1e-9)


def test_notices_become_warnings_and_mistakes_are_named(capture):
    samples = capture[0]
    with pytest.warns(mmsync.SyncWarning, match="cuts them"):
        assert len(mmsync.process(samples[:, :2050], "qpsk")) == 2
    with pytest.raises(TypeError, match=r"maxcfo.*max_cfo"):
        mmsync.process(samples, "qpsk", maxcfo=0.1)
    with pytest.raises(ValueError, match="transposed"):
        mmsync.process(samples.T, "qpsk")


def test_the_commands_work_without_gnu_radio(tmp_path):
    script = """
import sys
sys.modules["gnuradio.gr"] = sys.modules["pmt"] = None
from gnuradio.mmsync.cli.main import main
sys.exit(main())
"""
    np.save(tmp_path / "x.npy", mmsync.simulate(3).samples)
    command = [sys.executable, "-c", script, "estimate", "x.npy", "--training", "qpsk", "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert len(json_lines(done.stdout)) == 3


def test_each_thread_collects_its_own_notices(capture):
    """As a Dask worker's threads do, one file each."""
    together = threading.Barrier(2)

    def work(bad):
        samples = capture[0].copy()
        samples[0, :bad] = np.nan
        with collecting() as notices:
            together.wait()
            mmsync.process(samples, "qpsk")
            together.wait()
        return [notice[:5] for notice in notices]

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, (3, 7))) == [["3 NaN"], ["7 NaN"]]


def test_pooled_phase_noise_and_flags_do_not_depend_on_the_cuts():
    link = mmsync.simulate(20, snr_db=20, phase_noise=0.05, tone_db=20, chain_delay=(0, 0, 0, 15))
    whole, cut = (
        play(link.samples, mmsync.synchronizer(QPSK, 4), chunk=chunk) for chunk in (None, 173)
    )
    assert any(record["flags"] for record in whole.records)
    assert_same_records(cut.records, whole.records)
    np.testing.assert_allclose(cut.samples, whole.samples, atol=1e-4)


def test_a_training_longer_than_the_recording_is_named_as_the_cause():
    with pytest.warns(mmsync.SyncWarning, match="longer than the recording .64.; are the two swap"):
        assert mmsync.process(QPSK, "qpsk:256") == []


@pytest.mark.parametrize("options", [{}, {"squelch": 6}, {"period": 9000}, {"payload": 192}])
def test_a_long_recording_is_taken_in_few_steps_with_a_live_streams_records(monkeypatch, options):
    samples = mmsync.simulate(120, chains=1, snr_db=20, gap=8744, cfo=1e-3).samples
    samples[0, 700_000] = np.nan
    steps, search = [], Receiver.search
    monkeypatch.setattr(Receiver, "search", lambda *given: (steps.append(1), search(*given)))
    with pytest.warns(mmsync.SyncWarning, match="NaN"):
        stored = mmsync.process(samples, QPSK, max_cfo=0.002, **options)
        count = len(steps)
        monkeypatch.setattr(Recording, "known_length", None)
        live = mmsync.process(samples, QPSK, max_cfo=0.002, **options)
    assert len(stored) == 120
    assert count <= (len(steps) - count) / 2
    assert_same_records(stored, live)
