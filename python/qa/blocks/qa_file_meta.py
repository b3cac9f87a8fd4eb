# SPDX-License-Identifier: GPL-3.0-or-later
"""Recordings made by the stock File Meta Sink."""

import numpy as np
import pmt
import pytest
from flowgraphs import five_blocks, rx_time, tag
from gnuradio import blocks, filter, gr, mmsync
from support import QPSK, column, stream

STARTS = list(range(100, 4000, 500))


def record(path, samples, tags=(), detached=False, shorts=False, rate=1e6, relative=1):
    chains, items = len(samples), samples.T.ravel()
    if shorts:
        source = blocks.vector_source_s(
            (items.view("f4") * 32768).astype(int).tolist(), False, 2 * chains, tags
        )
    else:
        source = blocks.vector_source_c(items, False, chains, tags)
    kind, size = (blocks.GR_FILE_SHORT, 4) if shorts else (blocks.GR_FILE_FLOAT, 8)
    sink = blocks.file_meta_sink(
        size * chains, str(path), rate, relative, kind, not shorts, 450, pmt.make_dict(), detached
    )
    top = gr.top_block()
    top.connect(source, sink)
    top.run()
    sink.close()


@pytest.fixture
def samples(rng):
    return (stream(rng, STARTS, 4100, chains=2)[0] * 1000).round() / np.float32(32768)


@pytest.mark.parametrize("detached", [False, True])
@pytest.mark.parametrize("shorts", [False, True])
def test_the_clean_frames(tmp_path, samples, detached, shorts):
    # Tags that are no radio's start segments too, here within two trainings.
    tags = [rx_time(0, 1700000000, 0.25), tag(0, "rx_freq", pmt.from_double(2.4e9))]
    tags += [tag(offset, "note", pmt.intern("x")) for offset in (620, 2130)]
    record(tmp_path / "x.cf32", samples, tags, detached, shorts)
    recording = mmsync.open_recording(
        tmp_path / ("x.cf32.hdr" if detached and shorts else "x.cf32")
    )
    np.testing.assert_array_equal(recording.read(), samples)
    found = mmsync.process(recording, QPSK)
    wanted = mmsync.process(samples, QPSK, rate=1e6, carrier=2.4e9)
    assert column(found, "start").tolist() == STARTS
    assert column(found, "cfo_ppm").tolist() == column(wanted, "cfo_ppm").tolist()
    np.testing.assert_allclose(
        column(found, "time_fraction"), 0.25 + np.array(STARTS) / 1e6, atol=1e-9
    )


@pytest.mark.parametrize("began", [0, 5])
def test_an_overflow(tmp_path, samples, began):
    record(tmp_path / "x", samples, [rx_time(0, began, 0.0), rx_time(1130, 5, 0.5)])
    with pytest.warns(mmsync.SyncWarning, match="1 frame.* lost samples"):
        found = mmsync.process(tmp_path / "x", QPSK)
    assert column(found, "start").tolist() == [start for start in STARTS if start != 1100]
    assert found[2]["time"] == pytest.approx(5.5 + 470e-6, abs=1e-9)


@pytest.mark.parametrize("detached", [False, True])
def test_a_flowgraph_that_was_killed(tmp_path, samples, detached):
    record(tmp_path / "x", samples, detached=detached, rate=1)
    headers = tmp_path / ("x.hdr" if detached else "x")
    data = bytearray(headers.read_bytes())
    last = data.rindex(b"bytes\x0b") + 6
    data[last : last + 8] = bytes(8)
    headers.write_bytes(data)
    recording = mmsync.open_recording(tmp_path / "x")
    np.testing.assert_array_equal(recording.read(), samples)
    assert recording.sample_rate is None


def test_damage(tmp_path, samples):
    record(tmp_path / "x", samples)
    data = (tmp_path / "x").read_bytes()
    (tmp_path / "x").write_bytes(data[:-160])
    with pytest.warns(mmsync.SyncWarning, match="cut off"):
        np.testing.assert_array_equal(
            mmsync.open_recording(tmp_path / "x").read(), samples[:, :-10]
        )
    (tmp_path / "x").write_bytes(data[:1000] + data[1008:])
    with pytest.raises(ValueError, match="damaged"):
        mmsync.open_recording(tmp_path / "x")


@pytest.mark.parametrize("relative", [0.25, 2])
def test_a_clock_that_contradicts_the_rate(tmp_path, samples, relative):
    record(tmp_path / "x", samples, relative=relative)
    with pytest.warns(mmsync.SyncWarning, match="Relative Rate Change.*--rate"):
        found = mmsync.process(tmp_path / "x", QPSK)
    assert column(found, "start").tolist() == STARTS
    assert column(found, "cfo_hz") == pytest.approx(column(found, "cfo") * 1e6 * relative)


def test_timed_bursts_are_no_contradiction(tmp_path, samples):
    tags = [rx_time(400 * k, k, 0.0) for k in range(11)]
    record(tmp_path / "x", samples, [*tags, tag(0, "rx_freq", pmt.from_double(2.4e9))])
    assert [mark.lost for mark in mmsync.open_recording(tmp_path / "x").marks[1:]] == [999600] * 10


@pytest.mark.parametrize("began", [0, 5])
@pytest.mark.parametrize("five", [False, True])
def test_the_stock_sources_tags_through_a_decimator(tmp_path, rng, five, began):
    tags = [rx_time(0, began, 0.0), tag(2261, "note", pmt.PMT_T)]
    record(tmp_path / "x", stream(rng, STARTS, 4100, chains=1)[0].repeat(2, axis=1), tags, rate=2e6)
    top, stages = gr.top_block(), five_blocks(QPSK, 1) if five else [mmsync.synchronizer(QPSK, 1)]
    source = blocks.file_meta_source(str(tmp_path / "x"))
    top.connect(source, filter.fir_filter_ccf(2, [1]), *stages)
    sink = mmsync.report_sink(tmp_path / "x.jsonl")
    top.msg_connect(stages[-2 if five else 0], "estimates", sink, "estimates")
    top.run()
    times = column(mmsync.read_report(tmp_path / "x.jsonl"), "time")
    np.testing.assert_allclose(times, began + np.array(STARTS) / 1e6, rtol=0, atol=1e-6)


@pytest.mark.parametrize("said", [False, True])
def test_shorts_that_come_one_by_one(tmp_path, samples, said):
    top, path = gr.top_block(), str(tmp_path / "x")
    sink = blocks.file_meta_sink(2, path, 1e6, 1, blocks.GR_FILE_SHORT, said, 451)
    source = blocks.vector_source_c(samples[0], tags=[rx_time(0, 5, 0.0)])
    top.connect(source, blocks.complex_to_interleaved_short(False, 32768), sink)
    top.run()
    sink.close()
    recording = mmsync.open_recording(path, format=None if said else "ci16")
    np.testing.assert_array_equal(recording.read(), samples[:1])
    assert [(mark.rate, mark.time) for mark in recording.marks] == [(1e6, (5, 0))]
