# SPDX-License-Identifier: GPL-3.0-or-later
"""What the benchmarks share: the test stream, timing, and Markdown tables."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pmt
from gnuradio import blocks, gr, mmsync, pdu
from gnuradio.mmsync.blocks.base import Block
from pyqtgraph.Qt import QtCore

PERIOD = 4096
DELAYS, AMPLITUDES = np.array([0.2, 1, 2.3]), np.array([0.9, 0.4, 0.2])


def bursts(samples: int, chains: int, length: int = 64, **options: Any) -> Any:
    """10 dB, a frame every 4,096 samples (or four trainings), half of it payload; whitened."""
    period = max(PERIOD, 4 * length)
    link = mmsync.simulate(
        max(samples // period, 1),
        training=f"qpsk:{length}",
        chains=chains,
        rx_antennas=max(32, 2 * chains),
        payload=period // 2,
        gap=period // 2 - length,
        **options,
    )
    link.samples[:] = mmsync.whiten(link.samples, link.combiner)
    return link


def with_echoes(samples: int, chains: int, max_cfo: float = 0.5) -> Any:
    """Like `bursts`, but at 20 dB and over three rays, whose phases are new in each frame."""
    rng, frames = np.random.default_rng(0), samples // PERIOD
    training, first = mmsync.make_training("qpsk:64"), PERIOD // 2 - 96
    sent = np.exp(0.5j * np.pi * (rng.integers(4, size=(frames, 1, PERIOD)) + 0.5))
    sent[..., :first] = sent[..., -32:] = 0
    sent[..., first : first + 64] = training
    rays = AMPLITUDES * np.exp(2j * np.pi * rng.random((frames, chains, len(DELAYS))))
    response = rays @ np.exp(-2j * np.pi * np.outer(DELAYS, np.fft.fftfreq(PERIOD)))
    cfo = rng.uniform(-max_cfo, max_cfo, (frames, 1, 1))
    heard = np.fft.ifft(np.fft.fft(sent) * response) * np.exp(2j * np.pi * cfo * np.arange(PERIOD))
    heard += rng.normal(0, np.sqrt(0.01 / 2), (*heard.shape, 2)).view(complex)[..., 0]
    return SimpleNamespace(
        samples=np.concatenate(heard.astype(np.complex64), axis=1),
        training=training,
        truth=[
            SimpleNamespace(start=first + k * PERIOD, amplitude=np.ones(1)) for k in range(frames)
        ],
    )


def starts_of(link: Any) -> np.ndarray:
    return np.array([truth.start for truth in link.truth])


def tally(found: np.ndarray, sent: np.ndarray) -> str:
    """Within a sample counts as found, since liquid-dsp's start may round either way."""
    right = np.count_nonzero(np.isin(sent + np.array([[-1], [0], [1]]), found).any(axis=0))
    return f"{right}/{len(sent)} found, {len(found) - right} false"


def in_turn(*jobs: Callable[[], Any], rounds: int = 5) -> list[tuple[float, Any]]:
    """Each job's median seconds and last result. Taking turns shares out the machine's moods."""
    seconds = np.empty((rounds, len(jobs)))
    results = [None] * len(jobs)
    for row in seconds:
        for k, job in enumerate(jobs):
            began = time.perf_counter()
            results[k] = job()
            row[k] = time.perf_counter() - began
    return list(zip(np.median(seconds, axis=0).tolist(), results, strict=True))


@contextmanager
def one_core() -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def enlarged(block: Any, ports: int) -> Any:
    """Baselines get 2^17 items, which served them better than our blocks' own, larger size."""
    if not isinstance(block, Block):
        for port in range(ports):
            block.set_min_output_buffer(port, 2**17)
    return block


def _run_behind(widget: Any, top: Any) -> None:
    loop = QtCore.QEventLoop()
    running = threading.Thread(target=lambda: (top.run(), loop.quit()))
    widget.resize(960, 620)
    widget.show()
    QtCore.QTimer.singleShot(0, running.start)
    loop.exec()
    running.join()


def play(files: list[Path], block: Any, outputs: int, monitor: Any = None) -> np.ndarray:
    """Files -> block -> null sinks. Returns the offsets of the `corr_start` tags."""
    top = gr.top_block()
    for port, file in enumerate(files):
        top.connect(enlarged(blocks.file_source(8, str(file)), 1), (block, port))
    tags = blocks.tag_debug(8, "", "corr_start")
    tags.set_display(False)
    tags.set_save_all(True)
    enlarged(block, outputs)
    for port in range(outputs):
        top.connect((block, port), blocks.null_sink(8) if port else tags)
    if monitor:
        top.msg_connect(block, "estimates", monitor, "estimates")
    elif isinstance(block, Block):
        # A stock reader that discards them, so that every record is built and delivered.
        top.msg_connect(block, "estimates", pdu.pdu_filter(pmt.PMT_T, pmt.PMT_T), "pdus")
    _run_behind(monitor.widget, top) if monitor else top.run()
    return np.array([tag.offset for tag in tags.current_tags()], int)


def heading(title: str, *columns: Any) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    print(
        "|",
        " | ".join(f"{float(f'{c:.3g}'):g}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )
