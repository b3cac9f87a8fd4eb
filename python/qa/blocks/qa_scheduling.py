# SPDX-License-Identifier: GPL-3.0-or-later
"""Faults that blocks like these are known to have under GNU Radio's scheduler."""

import subprocess
import sys
import time

import numpy as np
import pmt
import pytest
from flowgraphs import five_blocks, play, rx_time, tag
from gnuradio import blocks, gr, mmsync
from support import QPSK, ROUNDING, assert_same_records, column, noise, stream, through_rays, tone


@pytest.fixture(params=["synchronizer", "five blocks"])
def receiver(request):
    def make(training=QPSK, chains=4, **search):
        if request.param == "synchronizer":
            return [mmsync.synchronizer(training, chains, **search)]
        return five_blocks(training, chains, **search)

    return make


@pytest.mark.parametrize("level", [0, 1])
def test_zeros_and_noise(rng, receiver, level):
    samples = level * noise(rng, 4, 20000).astype(np.complex64)
    result = play(samples, *receiver())
    assert (result.records, result.tags) == ([], [[]])
    np.testing.assert_array_equal(result.samples, samples[:1])


@pytest.mark.parametrize("size", [0, 1, 63])
def test_a_stream_shorter_than_the_training(receiver, size):
    assert play(np.ones((4, size)), *receiver()).samples.shape == (1, size)


def test_scale_changes_nothing(rng, receiver):
    samples = stream(rng, [100, 500], 800)[0]
    small, large = (play(samples * scale, *receiver()).records for scale in (1e-4, 1e4))
    assert len(small) == 2
    for name in ("start", "cfo", "snr", "score"):
        np.testing.assert_allclose(column(small, name), column(large, name), rtol=1e-5)


@pytest.mark.parametrize("chunk", [1, 7, 64, 257])
def test_work_boundaries_change_nothing(rng, receiver, chunk):
    starts = [0, 64, 230, 436]
    samples = stream(rng, starts, 500, chains=2)[0]
    whole, cut = (play(samples, *receiver(chains=2), chunk=size) for size in (None, chunk))
    assert column(whole.records, "start").tolist() == starts
    assert whole.samples.shape == (1, 500)
    assert_same_records(cut.records, whole.records, rtol=1e-9)
    np.testing.assert_allclose(cut.samples, whole.samples, atol=1e-6)


@pytest.mark.slow
def test_a_training_longer_than_the_default_buffer(rng, receiver):
    t = mmsync.make_training("qpsk:16384")
    result = play(stream(rng, [5000], 30000, 0, t, 2, cfo=1e-4)[0], *receiver(t, 2, max_cfo=1e-3))
    assert column(result.records, "start").tolist() == [5000]
    assert result.samples.shape == (1, 30000)


def test_three_cfos_in_one_call_are_each_corrected(rng, receiver):
    starts = [10, 110, 210]
    out = play(stream(rng, starts, 300, 40, cfo=[0.5, -0.2, 0.01])[0], *receiver()).samples[0]
    np.testing.assert_allclose([out[start : start + 64] for start in starts], [QPSK] * 3, atol=0.03)


def test_a_long_run_after_one_tag_does_not_drift():
    samples = tone(0.1234567, 2_000_000).astype(np.complex64)[None]
    result = play(samples, mmsync.corrector(1), tags=[tag(0, "cfo", pmt.from_double(0.1234567))])
    assert abs(result.samples - 1).max() < 1e-5


def test_late_upstream_tags_keep_their_offsets(rng, receiver):
    tags = [
        tag(k, key, pmt.from_long(k))
        for k, key in ((0, "a"), (30000, "snr"), (30001, "snr"), (39999, "b"))
    ]
    result = play(stream(rng, [30000], 40000)[0], *receiver(), tags=tags, chunk=4096)
    assert (result.tagged("a"), result.tagged("b")) == (([0], [0]), ([39999], [39999]))
    offsets, values = result.tagged("snr")
    assert offsets == [30000, 30001]
    assert values == pytest.approx([16, 30001], abs=1)


def test_times_follow_rx_time_and_a_jump_drops_only_the_frame_it_cuts(rng, receiver):
    tags = [
        rx_time(0, 1_800_000_000, 0.5),
        tag(0, "rx_rate", pmt.from_double(1e6)),
        tag(0, "rx_freq", pmt.from_double(1e9)),
        rx_time(120, 1_800_000_000, 0.50012),  # repeats the time: no jump
        rx_time(530, 1_800_000_007, 0.0),
        rx_time(900, 1_800_000_009, 0.25),
    ]
    with pytest.warns(mmsync.SyncWarning, match="1 frame.*lost samples"):
        records = play(
            stream(rng, [100, 500, 700, 900], 1000, cfo=0.01)[0], *receiver(), tags=tags
        ).records
    assert column(records, "start").tolist() == [100, 700, 900]
    np.testing.assert_allclose(column(records, "time") - 1.8e9, [0.5001, 7.00017, 9.25], atol=3e-7)
    np.testing.assert_allclose(
        column(records, "time_fraction"), [0.5001, 0.00017, 0.25], atol=1e-12
    )
    np.testing.assert_allclose(column(records, "cfo_ppm"), 10, rtol=0.05)


def test_a_clock_that_runs_slow_costs_the_time_and_no_frame(rng, receiver):
    tags = [tag(0, "rx_rate", pmt.from_double(1e6))]
    tags += [rx_time(sample, 5, sample / 2e6) for sample in (0, 330, 530)]
    with pytest.warns(mmsync.SyncWarning, match="`time` is left out") as said:
        records = play(stream(rng, [100, 300, 500], 700)[0], *receiver(), tags=tags).records
    assert [np.isfinite(each.get("time", np.nan)) for each in records] == [True, True, False]
    assert len(said) == 1


def test_nan_spoils_no_other_frame_or_sample(rng, receiver):
    samples = stream(rng, [100, 300, 500], 700)[0]
    samples[2, 310], samples[0, 499] = np.nan, np.inf
    with pytest.warns(mmsync.SyncWarning) as said:
        result = play(samples, *receiver())
    assert any("2 NaN or infinite" in str(warning.message) for warning in said)
    assert column(result.records, "start").tolist() == [100, 500]
    assert np.isfinite(result.samples).all()


def test_a_slow_reader_gets_every_message_of_a_finite_python_source():
    class Slow(gr.basic_block):
        def __init__(self):
            super().__init__("slow", None, None)
            self.count = 0
            self.message_port_register_in(pmt.intern("in"))
            self.set_msg_handler(pmt.intern("in"), self.handle)

        def handle(self, _):
            time.sleep(1e-3)
            self.count += 1

    top, block, reader = gr.top_block(), mmsync.synchronizer(QPSK, 1), Slow()
    top.connect(mmsync.mimo_source(frames=200, chains=1, payload=0, gap=0), block)
    top.msg_connect(block, "estimates", reader, "in")
    top.run()
    assert reader.count == 200


def test_an_exception_ends_an_endless_flowgraph():
    top, block = gr.top_block(), mmsync.synchronizer(QPSK, 1)
    block._receiver._stages[0].estimator = None
    top.connect(mmsync.mimo_source(chains=1), block, blocks.null_sink(8))
    top.run()
    assert isinstance(block.error, AttributeError)


def test_unlocking_the_flowgraph_does_not_replay_the_source():
    top, block, store = gr.top_block(), mmsync.synchronizer(QPSK, 1), blocks.message_debug()
    top.connect(mmsync.mimo_source(frames=40, chains=1, sample_rate=50e3, realtime=True), block)
    top.msg_connect(block, "estimates", store, "store")
    top.start()
    while store.num_messages() < 5:
        time.sleep(0.01)
    top.lock()
    top.unlock()
    top.wait()
    found = [pmt.to_python(store.get_message(k))["cfo"] for k in range(store.num_messages())]
    sent = np.array([truth.cfo for truth in mmsync.simulate(40, chains=1).truth])
    # Frames in the buffers at that moment are lost; the rest come once each, in order.
    matches = abs(np.subtract.outer(found, sent)) < 1e-3
    assert matches[np.arange(5), np.arange(5)].all()
    assert matches[np.arange(-5, 0), np.arange(-5, 0)].all()
    assert len(found) <= 40


def test_blocks_outlive_their_variables_but_not_their_flowgraph():
    script = """
import gc, weakref
from gnuradio import blocks, gr, mmsync
def build():
    top, sink, block = gr.top_block(), blocks.vector_sink_c(), mmsync.synchronizer("qpsk", 1)
    top.connect(mmsync.mimo_source(frames=3, chains=1), block, sink)
    top.msg_connect(block, "estimates", mmsync.report_sink("/dev/null"), "estimates")
    return top, sink, weakref.ref(block)
top, sink, block = build()
mmsync.corrector(1)
gc.collect()
top.run()
print(len(sink.data()))
del top, sink
gc.collect()
mmsync.corrector(1)
gc.collect()
print(block())
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == ["1792", "None"]


@pytest.mark.parametrize("options", [{}, {"period": 700}])
@pytest.mark.slow
def test_a_block_that_sends_while_it_searches(rng, options):
    samples = through_rays(rng, QPSK, 150, 3, 15, lambda rng: rng.uniform(0, 3, 3), period=700)[0]
    samples = np.tile(samples[:, :-300], 3)
    tags = [
        tag(offset, "mine", pmt.from_long(offset)) for offset in range(5, samples.shape[1], 9973)
    ]
    in_bulk, one_by_one = (
        play(samples, mmsync.synchronizer(QPSK, 3, buffer=buffer, **options), tags=tags)
        for buffer in (2**17, 2**13)
    )
    assert len(in_bulk.records) == 450
    assert_same_records(in_bulk.records, one_by_one.records, rtol=0)
    np.testing.assert_array_equal(in_bulk.samples, one_by_one.samples)
    ours, theirs = (sorted(result.tags[0]) for result in (in_bulk, one_by_one))
    assert [item[:2] for item in ours] == [item[:2] for item in theirs]
    np.testing.assert_allclose(*([item[2] for item in side] for side in (ours, theirs)), ROUNDING)


@pytest.mark.timeout(30)
def test_more_settles_at_once_than_the_output_has_room_for():
    link = mmsync.simulate(3, chains=1, payload=150_000)
    block = mmsync.synchronizer(link.training, 1, payload=150_000, buffer=2**17)
    assert play(link.samples, block, chunk=4096).samples.shape == link.samples.shape
