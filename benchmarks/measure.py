# SPDX-License-Identifier: GPL-3.0-or-later
"""What the benchmarks share: the test stream, timing, and Markdown tables."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from gnuradio import mmsync

PERIOD = 4096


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
