# SPDX-License-Identifier: GPL-3.0-or-later
"""How the cost grows, and how long a message takes."""

import time
from functools import partial
from typing import Any

import numpy as np
from gnuradio import gr, mmsync
from gnuradio.mmsync import _kernels
from gnuradio.mmsync.blocks.sinks import RecordSink
from gnuradio.mmsync.blocks.sources import ChunkSource
from gnuradio.mmsync.dsp.detection.detector import Detector
from gnuradio.mmsync.dsp.detection.laws import edge_bin
from gnuradio.mmsync.dsp.history import History
from gnuradio.mmsync.dsp.settings import SearchSettings
from gnuradio.mmsync.dsp.training.spectrum import grid_size
from measure import bursts, heading, in_turn, one_core, row


def _search_ns(chains: int, length: int, max_cfo: float) -> tuple[float, int]:
    """The median nanoseconds a sample, without making the detector, and the number of CFO bins."""
    bins = min(2 * edge_bin(length, max_cfo) + 1, grid_size(length))
    link = bursts(max(2**23 // (chains * (bins + 4)), 8 * length), chains, length, max_cfo=max_cfo)
    history, seconds = History.of(link.samples), []
    for _ in range(3):
        detector = Detector(link.training, chains, SearchSettings(max_cfo=max_cfo))
        ((taken, found),) = in_turn(partial(detector.advance, history), rounds=1)
        assert len(found.start) == len(link.truth)
        seconds.append(taken)
    return 1e9 * np.median(seconds) / link.samples.shape[1], bins


def _growth() -> None:
    counts = (1, 2, 4, 8, 16, 32, 64)
    heading("Search, ns a sample, by chains (N = 256)", "CFO range", *counts)
    for name, max_cfo in (("whole", 0.5), ("one bin", 0.0005)):
        row(name, *(round(_search_ns(chains, 256, max_cfo)[0]) for chains in counts))

    lengths = (32, 128, 512, 2048, 16384)
    heading("Search, ns a sample and CFO bin, by training length (1 chain)", "CFO range", *lengths)
    for name, reach in (("whole", np.inf), ("33 bins", 8), ("one bin", 0.1)):
        costs = (_search_ns(1, length, min(reach / length, 0.5)) for length in lengths)
        row(name, *(cost / bins for cost, bins in costs))

    link = mmsync.simulate(2000, payload=0, gap=0)
    frames = np.ascontiguousarray(
        mmsync.whiten(link.samples, link.combiner).reshape(4, -1, 64).swapaxes(0, 1)
    )
    taps = (1, 3, 5, 9, 17, "auto")
    heading("`estimate`, µs a frame, by taps (4 chains)", *taps)
    timings = in_turn(
        *(partial(mmsync.estimate, frames, link.training, taps=d) for d in taps), rounds=3
    )
    row(*(1e6 * seconds / len(frames) for seconds, _ in timings))

    names, costs_ns = _kernels.instruction_sets(), []
    heading("Search, ns a sample, by instruction set (4 chains, whole range)", *names)
    for name in names:
        _kernels.use_instruction_set(name)
        costs_ns.append(round(_search_ns(4, 64, 0.5)[0]))
    _kernels.use_instruction_set("")
    row(*costs_ns)


def _delay(rate: float, **options: Any) -> tuple[float, float]:
    """Median and 99th percentile, in ms, from the source's sending of a training's last sample."""
    link, size = bursts(2**18, 4), 256
    sent: list[float] = []
    delays = []

    def chunks(_: int) -> Any:
        began = time.perf_counter()
        for first in range(0, link.samples.shape[1], size):
            time.sleep(max(began + first / rate - time.perf_counter(), 0))
            sent.append(time.perf_counter())
            yield link.samples[:, first : first + size], []

    top, block = gr.top_block(), mmsync.synchronizer(link.training, 4, **options)
    sink = RecordSink(
        lambda record: delays.append(time.perf_counter() - sent[(record["start"] + 63) // size])
    )
    source = ChunkSource("paced", 4, chunks)
    for chain in range(4):
        top.connect((source, chain), (block, chain))
    top.msg_connect(block, "estimates", sink, "estimates")
    top.run()
    median, tail = 1e3 * np.percentile(delays, [50, 99])
    return float(median), float(tail)


def main() -> None:
    with one_core():
        _growth()
    heading(
        "ms from a training's last sample to its message (4 chains, 250 kS/s)",
        "mode",
        "median",
        "99%",
    )
    for name, options in (("searching", {}), ("locked", {"period": 4096})):
        row(name, *_delay(250e3, **options))
