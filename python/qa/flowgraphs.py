# SPDX-License-Identifier: GPL-3.0-or-later
"""Running blocks between stock sources and sinks."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pmt
from gnuradio import blocks, gr, mmsync


@dataclass
class Result:
    samples: np.ndarray  # (ports, samples)
    tags: list  # for each port, a list of (offset, key, value)
    records: list

    def tagged(self, key, port=0):
        """Offsets and values."""
        found = [(offset, value) for offset, name, value in self.tags[port] if name == key]
        return [offset for offset, _ in found], [value for _, value in found]


def connect_chains(top, chains, *chain):
    for upstream, downstream in pairwise(chain):
        for port in range(chains):
            top.connect((upstream, port), (downstream, port))


def tag(offset, key, value):
    return gr.python_to_tag(
        {"offset": offset, "key": pmt.intern(key), "value": value, "srcid": pmt.PMT_F}
    )


def rx_time(offset, seconds, fraction):
    return tag(
        offset, "rx_time", pmt.make_tuple(pmt.from_uint64(seconds), pmt.from_double(fraction))
    )


def five_blocks(training, chains, combiner=None, combine=True, **search):
    return [
        mmsync.whitener(np.eye(chains) if combiner is None else combiner),
        mmsync.training_correlator(training, chains, **search),
        mmsync.cfo_estimator(training, chains),
        mmsync.parameter_tagger(training, chains),
        mmsync.corrector(chains, combine=combine),
    ]


def play(samples, *chain, tags=(), chunk=None):
    """`samples` is an array or a source block; `chunk` limits every call of work()."""
    top = gr.top_block()
    if isinstance(samples, np.ndarray):
        for port, row in enumerate(samples):
            top.connect(blocks.vector_source_c(row, tags=list(tags)), (chain[0], port))
    else:
        chain = (samples, *chain)
    connect_chains(top, chain[0].chains, *chain)
    sinks = [blocks.vector_sink_c() for _ in range(chain[-1].output_signature().max_streams())]
    for port, sink in enumerate(sinks):
        top.connect((chain[-1], port), sink)
    store = blocks.message_debug()
    for block in chain:
        if hasattr(block, "latest"):
            top.msg_connect(block, "estimates", store, "store")
    top.run(*([chunk] if chunk else []))
    assert [block.error for block in chain] == [None] * len(chain)
    return Result(
        np.array([sink.data() for sink in sinks]),
        [[(t.offset, str(t.key), pmt.to_python(t.value)) for t in sink.tags()] for sink in sinks],
        [pmt.to_python(store.get_message(k)) for k in range(store.num_messages())],
    )
