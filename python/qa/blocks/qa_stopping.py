# SPDX-License-Identifier: GPL-3.0-or-later
"""Nothing is lost when a flowgraph is stopped, or when one of its branches ends early."""

import time

import numpy as np
import pmt
import pytest
from flowgraphs import five_blocks
from gnuradio import blocks, gr, mmsync, pdu
from support import QPSK, column, noise, stream


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def quiet_after(samples):
    """A source that sends these samples and then waits, as a PDU source does."""
    source = pdu.pdu_to_tagged_stream(gr.types.complex_t, "len")
    message = pmt.cons(pmt.make_dict(), pmt.init_c32vector(len(samples), samples))
    source.to_basic_block()._post(pmt.intern("pdus"), message)
    return source


def starts_in(store):
    return [pmt.to_python(store.get_message(k))["start"] for k in range(store.num_messages())]


@pytest.mark.parametrize("five", [False, True])
@pytest.mark.parametrize("search", [{}, {"period": 300}])
def test_stopping_reports_the_look_ahead_to_every_kind_of_reader(rng, tmp_path, five, search):
    samples = stream(rng, [0, 300, 600], 664, chains=1)[0][0]
    chain = five_blocks(QPSK, 1, **search) if five else [mmsync.synchronizer(QPSK, 1, **search)]
    top, reporter, finder = gr.top_block(), chain[-2 if five else 0], chain[1 if five else 0]
    top.connect(quiet_after(samples), *chain, blocks.null_sink(8))
    direct, relayed = blocks.message_debug(), blocks.message_debug()
    relay = Relay()
    sink = mmsync.report_sink(tmp_path / "out.npz")
    for reader, port in ((direct, "store"), (relay, "in"), (sink, "estimates")):
        top.msg_connect(reporter, "estimates", reader, port)
    top.msg_connect(relay, "out", relayed, "store")
    top.start()
    wait_until(lambda: finder.nitems_read(0) >= 663)
    # A stock block that is stopped before its thread has begun never reads its messages.
    wait_until(lambda: all(each.thread.running() for each in reporter._outbox._readers))
    assert direct.num_messages() < 3
    top.stop()
    top.wait()
    written = column(mmsync.read_report(tmp_path / "out.npz"), "start").tolist()
    assert starts_in(direct) == starts_in(relayed) == written == [0, 300, 600]
    assert [block.error for block in (*chain, sink)] == [None] * (len(chain) + 1)


class Relay(gr.basic_block):
    def __init__(self):
        super().__init__("relay", None, None)
        self.message_port_register_in(pmt.intern("in"))
        self.message_port_register_out(pmt.intern("out"))
        self.set_msg_handler(pmt.intern("in"), self.handle)

    def handle(self, message):
        self.message_port_pub(pmt.intern("out"), message)


@pytest.mark.parametrize("name", ["both.jsonl", "both.npz"])
def test_a_reader_hears_every_sender_to_its_end(rng, tmp_path, name):
    top, sink, store = gr.top_block(), mmsync.report_sink(tmp_path / name), blocks.message_debug()
    for frames in (2, 100):
        samples = stream(rng, 300 * np.arange(frames), 300 * frames, chains=1)[0][0]
        block, pace = mmsync.synchronizer(QPSK, 1), blocks.throttle(8, 1e5)
        pace.set_max_noutput_items(1024)
        top.connect(blocks.vector_source_c(samples), pace, block)
        top.msg_connect(block, "estimates", sink, "estimates")
        top.msg_connect(block, "estimates", store, "store")
    top.run()
    assert len(mmsync.read_report(tmp_path / name)) == store.num_messages() == 102


@pytest.mark.slow
def test_a_search_that_would_take_minutes_is_given_up_with_a_warning(rng):
    top, block = gr.top_block(), mmsync.synchronizer("qpsk:32768", 1, taps=1)
    top.connect(blocks.vector_source_c(noise(rng, 2**16), True), block)
    with pytest.warns(mmsync.SyncWarning, match="still to be searched"):
        top.start()
        wait_until(lambda: block._history.end > 2**16)
        top.stop()
        top.wait()
    assert block.error is None


def test_buffer_bounds_what_is_on_its_way(rng):
    """While the last block takes nothing, the source can only fill the buffers."""
    sent = {}
    for buffer in (4096, None):
        top, source = gr.top_block(), mmsync.mimo_source(chains=1, snr_db=-30, buffer=buffer)
        block = mmsync.synchronizer(QPSK, 1, max_cfo=0.01, buffer=buffer)
        stuck = blocks.add_cc()
        top.connect(source, block, (stuck, 0))
        top.connect(pdu.pdu_to_tagged_stream(gr.types.complex_t, "len"), (stuck, 1))
        top.connect(stuck, blocks.null_sink(8))
        top.start()
        wait_until(lambda s=source, b=buffer: s.samples_sent > (4096 if b else 2**19))
        time.sleep(0.1)
        top.stop()
        top.wait()
        sent[buffer] = source.samples_sent
    assert sent[4096] < 4 * 8192 < 2**19 < sent[None]


def test_ports_do_not_rely_on_a_repeated_type(monkeypatch, rng):
    """GNU Radio 3.10.1 to 3.10.4 raise where there are more ports than types."""

    def port_types(self, count):
        types = self._py_io_signature__types
        asked.append(count <= len(types))
        return (types * count)[:count]

    asked = []
    monkeypatch.setattr(gr.gateway.py_io_signature, "port_types", port_types)
    top, source, block = gr.top_block(), mmsync.mimo_source(frames=1), mmsync.whitener(np.eye(4))
    last = mmsync.synchronizer(QPSK, 4)
    for chain in range(4):
        top.connect((source, chain), (block, chain), (last, chain))
    top.run()
    assert set(asked) == {True}


class SlowReader(Relay):
    """Keeps the starts, and how many calls of its handler were under way at each."""

    def __init__(self):
        super().__init__()
        self.starts, self.under_way, self.calls = [], [], 0

    def handle(self, message):
        self.calls += 1
        self.under_way.append(self.calls)
        time.sleep(0.002 if len(self.starts) % 3 else 0.0005)
        self.starts.append(pmt.to_python(message)["start"])
        self.calls -= 1


@pytest.mark.parametrize("alias", [None, "a name of the user's"])
def test_a_backlog_is_handled_in_order_and_one_at_a_time_after_stop(rng, tmp_path, alias):
    starts = list(range(0, 9000, 100))
    top, block, reader = gr.top_block(), mmsync.synchronizer(QPSK, 1), SlowReader()
    if alias:
        reader.set_block_alias(alias)
    top.connect(quiet_after(stream(rng, starts, 8964, chains=1)[0][0]), block)
    top.msg_connect(block, "estimates", reader, "in")
    top.msg_connect(block, "estimates", mmsync.report_sink(tmp_path / "out.csv"), "estimates")
    top.start()
    wait_until(lambda: reader.starts)
    top.stop()
    top.wait()
    assert reader.starts == column(mmsync.read_report(tmp_path / "out.csv"), "start").tolist()
    assert (reader.starts, set(reader.under_way)) == (starts, {1})


def test_a_flowgraph_can_be_stopped_at_once_and_again():
    top, block = gr.top_block(), mmsync.synchronizer(QPSK, 1, buffer=4096)
    top.connect(mmsync.mimo_source(chains=1, buffer=4096), block)
    top.msg_connect(block, "estimates", relay := Relay(), "in")
    top.msg_connect(relay, "out", store := blocks.message_debug(), "store")
    for heard in [0] * 20 + [5]:
        wanted = store.num_messages() + heard
        top.start()
        wait_until(lambda least=wanted: store.num_messages() >= least)
        top.stop()
        top.wait()
    assert block.error is None


def test_a_block_runs_in_a_second_flowgraph_without_its_first_reader(rng):
    block, stores = mmsync.synchronizer(QPSK, 1), [blocks.message_debug() for _ in range(2)]
    for store in stores:
        top = gr.top_block()
        top.connect(blocks.vector_source_c(stream(rng, [0, 300], 600, chains=1)[0][0]), block)
        top.msg_connect(block, "estimates", store, "store")
        top.run()
    assert [starts_in(store) for store in stores] == [[0, 300]] * 2
