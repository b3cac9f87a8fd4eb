# SPDX-License-Identifier: GPL-3.0-or-later
"""GNU Radio's own OFDM transmitter and receiver, and its packets from our records."""

import zlib

import numpy as np
import pmt
from flowgraphs import tag
from gnuradio import blocks, digital, gr, mmsync

KEY = "packet_length"


def transmitted(packets, bits=1, **options):
    """Each packet's burst, at unit power. On one of over 29 symbols, `ofdm_tx` hangs."""
    starts, top = np.cumsum([0, *map(len, packets)]), gr.top_block()
    tags = [
        tag(int(k), KEY, pmt.from_long(len(each))) for k, each in zip(starts, packets, strict=False)
    ]
    source, sink = (
        blocks.vector_source_b(list(b"".join(packets)), tags=tags),
        blocks.vector_sink_c(),
    )
    top.connect(source, digital.ofdm_tx(bps_payload=bits, **options), sink)
    top.run()
    lengths = [80 * (3 - (-8 * (len(each) + 4) // (48 * bits))) for each in packets]
    return np.split(np.array(sink.data()) / np.sqrt(52), np.cumsum(lengths)[:-1])


def stock_packets(source, bits=1):
    """Those that `ofdm_rx` delivers from that block."""
    top, sink = gr.top_block(), blocks.vector_sink_b()
    top.connect(source, digital.ofdm_rx(bps_payload=bits), sink)
    top.run()
    data = bytes(sink.data())
    lengths = [(t.offset, pmt.to_long(t.value)) for t in sink.tags() if str(t.key) == KEY]
    return [data[first : first + length] for first, length in lengths]


def packet_of(record):
    """Its bytes, if their CRC holds. The lowest bit of each symbol and of each byte comes first."""
    ratios = mmsync.soft_bits(
        record["symbols"], record["symbol_noise_var"], record["constellation"]
    )
    bits = ratios[..., ::-1].ravel() > 0
    content = np.packbits(bits, bitorder="little")[: record["payload_bytes"]].tobytes()
    return content[:-4] if zlib.crc32(content[:-4]).to_bytes(4, "little") == content[-4:] else None
