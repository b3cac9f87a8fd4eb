# SPDX-License-Identifier: GPL-3.0-or-later
"""The channel matrix in every report format, in messages, in the picture and in the monitor."""

import numpy as np
import pytest
from gnuradio import blocks, gr, mmsync
from gnuradio.mmsync.blocks.sinks import RecordSink
from scipy.io import loadmat
from support import run

SPEC = "qpsk:128,tx=2"
OPTIONS = {"max_cfo": 2e-3, "subcarriers": 16, "sample_rate": 2e6}
FIELDS = "channel", "channel_std", "delay_spread", "mean_delay_s", "spacing_hz", "tx"


@pytest.fixture(scope="module")
def link():
    made = mmsync.simulate(9, training=SPEC, chains=3, snr_db=20, cfo=1e-3, delay_spread=1)
    samples = mmsync.whiten(made.samples, made.combiner).astype(np.complex64)
    return samples, mmsync.process(samples, SPEC, **OPTIONS)


def assert_same(found, records, names=(*FIELDS, "response")):
    for a, b in zip(found, records, strict=True):
        for name in names:
            np.testing.assert_allclose(a[name], b[name], rtol=1e-4, atol=1e-7)
        assert a["channel"].shape == (3, 2, 16)


def test_every_format_and_the_picture(link, tmp_path):
    pytest.importorskip("sigmf")
    samples, records = link
    samples.T.tofile(tmp_path / "x.cf32")
    endings = "jsonl", "csv", "npz", "mat", "sigmf-meta"
    flags = ["--chains=3", "--max-cfo=0.002", "--subcarriers=16", "--rate=2MHz", "--plot=x.svg"]
    outputs = (f"--output=x.{ending}" for ending in endings)
    run("estimate", "x.cf32", "--training", SPEC, *flags, *outputs, cwd=tmp_path)
    for ending in endings:
        names = FIELDS + ("response",) * (ending != "sigmf-meta")
        assert_same(mmsync.read_report(tmp_path / f"x.{ending}"), records, names)
    saved = loadmat(tmp_path / "x.mat")
    np.testing.assert_allclose(saved["channel"], [each["channel"] for each in records], atol=1e-6)
    np.testing.assert_allclose(saved["frequency_hz"].ravel(), np.fft.fftfreq(16, 1 / 2e6))
    picture = (tmp_path / "x.svg").read_text()
    assert all(words in picture for words in ("noise floor", "frequency (MHz)", "Doppler (kHz)"))


def test_the_picture_leaves_the_report_as_it_is(link, tmp_path):
    np.save(tmp_path / "x.npy", link[0][:, :1200])
    command = "estimate", "x.npy", "--training", SPEC, "--max-cfo=0.002", "--json"
    assert run(*command, "--plot=x.svg", cwd=tmp_path).stdout == run(*command, cwd=tmp_path).stdout
    assert "noise floor" in (tmp_path / "x.svg").read_text()


@pytest.mark.parametrize("ending", ["csv", "mat"])
def test_trainings_with_one_row_and_with_several_share_a_report(link, tmp_path, ending):
    lone = mmsync.simulate(2, training="qpsk:128,seed=9", chains=3, snr_db=20, cfo=1e-3)
    samples = np.hstack([mmsync.whiten(lone.samples, lone.combiner), link[0][:, :1200]])
    np.save(tmp_path / "x.npy", samples)
    flags = f"--training={SPEC} --training=qpsk:128,seed=9 --max-cfo=0.002 --subcarriers=4".split()
    run("estimate", "x.npy", *flags, f"--output=x.{ending}", "--output=x.jsonl", cwd=tmp_path)
    found, records = (mmsync.read_report(tmp_path / f"x.{each}") for each in (ending, "jsonl"))
    assert [each["channel"].shape[1] for each in found] == [1, 1, 2, 2]
    for a, b in zip(found, records, strict=True):
        assert (a["response"], a.get("tx")) == (b["response"], b.get("tx"))


def played(samples, sink, *stages):
    top = gr.top_block()
    for port, chain in enumerate(samples):
        top.connect(blocks.vector_source_c(chain), *((stage, port) for stage in stages))
        if len(stages) > 1:
            top.connect((stages[-1], port), blocks.null_sink(8))
    top.msg_connect(stages[-1], "estimates", sink, "estimates")
    top.run()


def test_the_synchronizers_messages(link):
    found = []
    played(link[0], RecordSink(found.append), mmsync.synchronizer(SPEC, 3, **OPTIONS))
    assert_same(found, link[1])


def test_the_separate_blocks(link):
    found = []
    stages = (
        block(SPEC, 3, max_cfo=2e-3) for block in (mmsync.training_correlator, mmsync.cfo_estimator)
    )
    played(link[0], RecordSink(found.append), *stages, mmsync.parameter_tagger(SPEC, 3, **OPTIONS))
    assert_same(found, link[1], ("channel", "delay_spread"))


def test_the_monitor(link, monkeypatch, tmp_path):
    pytest.importorskip("pyqtgraph")
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path))
    monitor, (samples, records) = mmsync.monitor(), link
    played(samples, monitor, mmsync.synchronizer(SPEC, 3, **OPTIONS))
    monitor.widget.refresh()
    panes, newest = monitor.widget.panes, records[-1]
    shown = panes["history"]._points.getData()[1]
    assert shown == pytest.approx([each["snr_unbiased_db"] for each in records], abs=1e-3)
    level = 20 * np.log10(abs(np.fft.fftshift(newest["channel"][0, 1])))
    assert panes["response"]._curves[1].getData()[1] == pytest.approx(level, abs=1e-3)
    powers = np.square(newest["response"]).sum(axis=(2, 3))
    assert panes["matrix"]._cells.image == pytest.approx(10 * np.log10(powers), abs=1e-3)
    assert not (panes["taps"]._points.getData()[0] % 1).any()
