# SPDX-License-Identifier: GPL-3.0-or-later
"""The synchronizer's packets, on their way into stock blocks."""

import time

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, mmsync, pdu


def stored(store):
    return [pmt.to_python(store.get_message(k)) for k in range(store.num_messages())]


def into_a_stream(link, payload):
    top, block = gr.top_block(), mmsync.synchronizer(link.training, 1, payload=payload)
    stream, sink = pdu.pdu_to_tagged_stream(gr.types.complex_t, "n"), blocks.vector_sink_c()
    top.connect(blocks.vector_source_c(link.samples[0]), block)
    top.msg_connect(block, "symbols", stream, "pdus")
    top.connect(stream, blocks.multiply_const_cc(1), sink)
    return top, stream, sink, block


@pytest.mark.parametrize(("frames", "payload"), [(200, 136), (60, 1000)])
def test_every_packet_arrives_at_the_streams_end(frames, payload):
    link = mmsync.simulate(frames, chains=1, payload=payload, snr_db=30)
    top, _, sink, _block = into_a_stream(link, payload)
    top.run()
    sent = np.concatenate([truth.payload for truth in link.truth])
    np.testing.assert_allclose(sink.data(), sent, atol=0.3)


def test_a_packet_that_is_too_long_gets_advice_that_works():
    link = mmsync.simulate(2, chains=1, payload=10000, snr_db=30)
    top, _, _, _block = into_a_stream(link, 10000)
    with pytest.warns(
        mmsync.SyncWarning, match="set_min_output_buffer, with at least 20000"
    ) as said:
        top.start()
        deadline = time.monotonic() + 30
        while not said.list and time.monotonic() < deadline:
            time.sleep(0.01)
        top.stop()
        top.wait()
    top, stream, sink, _block = into_a_stream(link, 10000)
    stream.set_min_output_buffer(20000)
    top.run()
    assert len(sink.data()) == 20000


def test_records_and_pdus_pair_up_after_a_stop():
    samples = mmsync.simulate(12, chains=1, payload=200, snr_db=20).samples[0]
    for pause in np.resize([0, 0.001, 0.02], 18):
        top, block = gr.top_block(), mmsync.synchronizer("qpsk", 1, payload=200, buffer=8192)
        top.connect(blocks.vector_source_c(samples, True), block)
        stores = {port: blocks.message_debug() for port in ("estimates", "symbols", "bits")}
        for port, store in stores.items():
            top.msg_connect(block, port, store, "store")
        top.start()
        time.sleep(pause)
        top.stop()
        top.wait()
        records, *pdus = map(stored, stores.values())
        for each in pdus:
            assert [meta["start"] for meta, _ in each] == [record["start"] for record in records]


def test_bits_are_the_soft_bits_at_their_stated_scale():
    link = mmsync.simulate(3, chains=1, payload=90, snr_db=20, constellation="qam16")
    options = {"payload": "auto", "constellation": "auto", "layout": "block=3"}
    top, block = gr.top_block(), mmsync.synchronizer(link.training, 1, **options)
    top.connect(blocks.vector_source_c(link.samples[0]), block)
    top.msg_connect(block, "bits", store := blocks.message_debug(), "store")
    top.run()
    records = mmsync.process(link.samples, link.training, **options)
    for (meta, bits), record in zip(stored(store), records, strict=True):
        assert (meta["payload"], meta["constellation"], bits.dtype) == (30, "qam16", np.float32)
        wanted = mmsync.soft_bits(record["symbols"], record["symbol_noise_var"], "qam16")
        np.testing.assert_allclose(bits / meta["llr_scale"], wanted.ravel(), rtol=1e-4, atol=1e-3)
