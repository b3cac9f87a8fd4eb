# SPDX-License-Identifier: GPL-3.0-or-later
"""Throughput beside the peers, on the same samples."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import baselines
import numpy as np
from gnuradio import analog, blocks, gr, mmsync
from measure import (
    PERIOD,
    bursts,
    enlarged,
    heading,
    in_turn,
    one_core,
    play,
    row,
    starts_of,
    tally,
    with_echoes,
)
from scipy.ndimage import maximum_filter1d

Job = Callable[[], str]


def _compare(
    work: str, baseline: str, amount: float, ours: Job, theirs: Job, rounds: int = 9
) -> None:
    (our_time, our_note), (their_time, their_note) = in_turn(ours, theirs, rounds=rounds)
    rates = (f"{amount / seconds / 1e6:.3g}" for seconds in (our_time, their_time))
    row(work, baseline, *rates, their_time / our_time, our_note, their_note)


def _detect(link: Any, **options: Any) -> Job:
    return lambda: tally(
        mmsync.detect(link.samples, link.training, **options).start, starts_of(link)
    )


def _estimate_row(work: str, link: Any, laps: int, **model: Any) -> None:
    frames = np.array([link.samples[:, start : start + 64] for start in starts_of(link)] * laps)
    _compare(
        f"`estimate`, 4 chains, {work} (Mframes/s)",
        "SciPy periodograms",
        len(frames),
        lambda: f"{len(mmsync.estimate(frames, link.training, **model).cfo)} frames",
        lambda: f"{len(baselines.periodogram_peaks(frames, link.training))} frames",
    )


def _library_rows() -> None:
    _estimate_row("auto", with_echoes(2**22, 4), 4, taps="auto", noise="auto")
    _estimate_row("flat, the paper's model", bursts(2**22, 4), 20)

    four = with_echoes(2**18, 4)
    windows = np.lib.stride_tricks.sliding_window_view(four.samples, 64, axis=1).swapaxes(0, 1)

    def scipy_search() -> str:
        peaks = baselines.periodogram_peaks(windows, four.training)
        best = np.flatnonzero((peaks > 0.3 * peaks.max()) & (peaks == maximum_filter1d(peaks, 9)))
        return tally(best, starts_of(four))

    work = "`detect`, 4 chains, whole range"
    _compare(work, "SciPy periodograms", four.samples.shape[1], _detect(four), scipy_search)

    reach = baselines.LIQUID_RANGE / (2 * np.pi)
    one = bursts(2**21, 1, max_cfo=reach)
    _compare(
        "`detect`, 1 chain, ±0.5 rad/sample, flat",
        "`qdetector_cccf`",
        one.samples.shape[1],
        _detect(one, max_cfo=reach),
        lambda: tally(baselines.qdetector(one.samples, one.training, 0.6)[0], starts_of(one)),
    )


def _thread_rows(folder: str) -> None:
    four = with_echoes(2**20, 4)
    _compare("`detect`, `threads=2`", "one thread", 2**20, _detect(four, threads=2), _detect(four))

    laps, capture, report = 24, Path(folder) / "capture.cf32", Path(folder) / "report.csv"
    np.tile(four.samples.T, (laps, 1)).tofile(capture)

    def command(threads: int) -> str:
        flags = ["--training=qpsk:64", "--chains=4", f"--threads={threads}", f"--output={report}"]
        program = [sys.executable, "-m", "gnuradio.mmsync", "estimate", str(capture), *flags]
        subprocess.run(program, check=True, stdout=subprocess.DEVNULL)
        return f"{report.read_text().count(chr(10)) - 1} frames"

    jobs = partial(command, 2), partial(command, 1)
    _compare("`mmsync estimate --threads 2`, to CSV", "one thread", laps * 2**20, *jobs, rounds=3)


class _Copy(gr.sync_block):
    def __init__(self, chains: int) -> None:
        super().__init__("copy", [np.complex64] * chains, [np.complex64] * chains)

    def work(self, inputs: list[np.ndarray], outputs: list[np.ndarray]) -> int:
        for chain, out in zip(inputs, outputs, strict=True):
            out[:] = chain
        return len(outputs[0])


def _save(link: Any, laps: int, folder: str) -> tuple[list[Path], np.ndarray]:
    """One file a chain, at unit signal power, and the starts of their frames."""
    lap = link.samples[:, : len(link.truth) * PERIOD] / np.float32(link.truth[0].amplitude.max())
    files = [Path(folder) / f"{len(lap)}-{chain}.cf32" for chain in range(len(lap))]
    for file, chain in zip(files, lap, strict=True):
        np.tile(chain, laps).tofile(file)
    return files, np.add.outer(np.arange(laps) * lap.shape[1], starts_of(link)).ravel()


def _searching_row(kind: str, link: Any, folder: str) -> None:
    t, (files, sent) = link.training, _save(link, 32, folder)
    _compare(
        f"`synchronizer`, 1 chain, ±0.002{kind}",
        "`corr_est_cc`",
        len(sent) * PERIOD,
        lambda: tally(play(files, mmsync.synchronizer(t, 1, max_cfo=0.002), 1), sent),
        lambda: tally(play(files, baselines.corr_est(t, 0.45), 1) - (len(t) - 1), sent),
    )


def _locked_row(kind: str, link: Any, folder: str) -> None:
    files, due = _save(link, 16, folder)
    _compare(
        f"`synchronizer`, 4 chains, locked{kind}",
        "Python copy block",
        len(due) * PERIOD,
        lambda: tally(play(files, mmsync.synchronizer(link.training, 4, period=PERIOD), 1), due),
        lambda: f"{len(play(files, _Copy(4), 4))} found",
    )


def _monitor_row(link: Any, folder: str) -> None:
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    files, due = _save(link, 48, folder)

    monitor = mmsync.monitor()

    def job(watched: bool) -> str:
        block = mmsync.synchronizer(link.training, 4, period=PERIOD)
        return tally(play(files, block, 1, monitor if watched else None), due)

    jobs = partial(job, True), partial(job, False)
    _compare(
        "`synchronizer`, 4 chains, locked, into `monitor`", "no window", len(due) * PERIOD, *jobs
    )


def _flowgraph_rows(folder: str) -> None:
    _searching_row("", with_echoes(2**20, 1, max_cfo=0.002), folder)
    _searching_row(", flat", bursts(2**20, 1, max_cfo=0.002), folder)
    _locked_row("", with_echoes(2**20, 4), folder)
    _locked_row(", flat", bursts(2**20, 4), folder)
    _monitor_row(with_echoes(2**20, 4), folder)


def _source_row() -> None:
    frames = 2048

    def drain(ports: list[Any]) -> str:
        top = gr.top_block()
        for port in ports:
            top.connect(port, enlarged(blocks.head(8, frames * PERIOD), 1), blocks.null_sink(8))
        top.run()
        return ""

    def ours() -> str:
        source = mmsync.mimo_source(payload=PERIOD // 2, gap=PERIOD // 2 - 64)
        return drain([(source, chain) for chain in range(4)])

    def theirs() -> str:
        return drain(
            [
                enlarged(analog.noise_source_c(analog.GR_GAUSSIAN, 1, seed), 1)
                for seed in range(1, 5)
            ]
        )

    _compare("`mimo_source`, 4 chains", "4 `noise_source_c`", frames * PERIOD, ours, theirs)


def main() -> None:
    columns = "work", "against", "ours", "theirs", "ratio", "ours saw", "theirs saw"
    heading("Million samples a second, of each chain", *columns)
    with one_core():
        _library_rows()
    with tempfile.TemporaryDirectory() as folder:
        _flowgraph_rows(folder)
        _thread_rows(folder)
    _source_row()
