# SPDX-License-Identifier: GPL-3.0-or-later
"""Throughput beside the peers, on the same samples."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pmt
import rivals
from gnuradio import analog, blocks, gr, mmsync, pdu
from gnuradio.mmsync.blocks.base import Block
from measure import PERIOD, bursts, heading, in_turn, one_core, row, starts_of, tally

_PAPER = {"taps": 1, "noise": "common"}

Job = Callable[[], str]


def _compare(
    work: str, rival: str, target: float | str, amount: float, ours: Job, theirs: Job
) -> None:
    (our_time, our_note), (their_time, their_note) = in_turn(ours, theirs, rounds=9)
    rates = (f"{amount / seconds / 1e6:.3g}" for seconds in (our_time, their_time))
    row(work, rival, *rates, their_time / our_time, target, our_note, their_note)


def _library_rows() -> None:
    reach = rivals.LIQUID_RANGE / (2 * np.pi)
    one = bursts(2**21, 1, max_cfo=reach)
    _compare(
        "`detect`, 1 chain, ±0.5 rad/sample",
        "`qdetector_cccf`",
        15,
        one.samples.shape[1],
        lambda: tally(
            mmsync.detect(one.samples, one.training, max_cfo=reach).start, starts_of(one)
        ),
        lambda: tally(rivals.qdetector(one.samples, one.training, 0.6)[0], starts_of(one)),
    )

    four = bursts(2**18, 4)
    windows = np.lib.stride_tricks.sliding_window_view(four.samples, 64, axis=1).swapaxes(0, 1)

    def scipy_search() -> str:
        peaks = rivals.periodogram_peaks(windows, four.training)
        return tally(np.flatnonzero(peaks > 0.5 * peaks.max()), starts_of(four))

    _compare(
        "`detect`, 4 chains, whole range",
        "SciPy periodograms",
        6,
        four.samples.shape[1],
        lambda: tally(mmsync.detect(four.samples, four.training).start, starts_of(four)),
        scipy_search,
    )

    link = mmsync.simulate(20000, payload=0, gap=0)
    white = mmsync.whiten(link.samples, link.combiner).astype(np.complex64)
    frames = np.ascontiguousarray(white.reshape(4, -1, 64).swapaxes(0, 1))
    _compare(
        "`estimate`, 4 chains (Mframes/s)",
        "SciPy periodograms",
        1.5,
        len(frames),
        lambda: f"{len(mmsync.estimate(frames, link.training).cfo)} frames",
        lambda: f"{len(rivals.periodogram_peaks(frames, link.training))} frames",
    )


class _Copy(gr.sync_block):
    def __init__(self, chains: int) -> None:
        super().__init__("copy", [np.complex64] * chains, [np.complex64] * chains)

    def work(self, inputs: list[np.ndarray], outputs: list[np.ndarray]) -> int:
        for chain, out in zip(inputs, outputs, strict=True):
            out[:] = chain
        return len(outputs[0])


def _enlarge(block: Any, ports: int) -> Any:
    """Rivals get 2^17 items, which served them better than our blocks' own, larger size."""
    if not isinstance(block, Block):
        for port in range(ports):
            block.set_min_output_buffer(port, 2**17)
    return block


def _play(files: list[Path], block: Any, outputs: int) -> np.ndarray:
    """Files -> block -> null sinks. Returns the offsets of the `corr_start` tags."""
    top = gr.top_block()
    for port, file in enumerate(files):
        top.connect(_enlarge(blocks.file_source(8, str(file)), 1), (block, port))
    tags = blocks.tag_debug(8, "", "corr_start")
    tags.set_display(False)
    tags.set_save_all(True)
    _enlarge(block, outputs)
    for port in range(outputs):
        top.connect((block, port), blocks.null_sink(8) if port else tags)
    if isinstance(block, Block):
        # A stock reader that discards them, so that every record is built and delivered.
        top.msg_connect(block, "estimates", pdu.pdu_filter(pmt.PMT_T, pmt.PMT_T), "pdus")
    top.run()
    return np.array([tag.offset for tag in tags.current_tags()], int)


def _save(link: Any, laps: int, folder: str) -> tuple[list[Path], np.ndarray]:
    """One file a chain, at unit signal power, and the starts of their frames."""
    lap = link.samples[:, : len(link.truth) * PERIOD] / np.float32(link.truth[0].amplitude.max())
    files = [Path(folder) / f"{len(lap)}-{chain}.cf32" for chain in range(len(lap))]
    for file, chain in zip(files, lap, strict=True):
        np.tile(chain, laps).tofile(file)
    return files, np.add.outer(np.arange(laps) * lap.shape[1], starts_of(link)).ravel()


def _flowgraph_rows(folder: str) -> None:
    one = bursts(2**20, 1, max_cfo=0.002)
    t = one.training
    single, sent = _save(one, 64, folder)
    for name, model, target in (("the paper's model", _PAPER, 0.7), ("auto", {}, "")):
        _compare(
            f"`synchronizer`, 1 chain, ±0.002, {name}",
            "`corr_est_cc`",
            target,
            len(sent) * PERIOD,
            lambda m=model: tally(
                _play(single, mmsync.synchronizer(t, 1, max_cfo=0.002, **m), 1), sent
            ),  # type: ignore[misc]
            lambda: tally(_play(single, rivals.corr_est(t, 0.45), 1) - (len(t) - 1), sent),
        )

    files, due = _save(bursts(2**20, 4), 32, folder)
    for name, model, target in (("the paper's model", _PAPER, 0.5), ("auto", {}, "")):
        _compare(
            f"`synchronizer`, 4 chains, locked, {name}",
            "Python copy block",
            target,
            len(due) * PERIOD,
            lambda m=model: tally(
                _play(files, mmsync.synchronizer(t, 4, period=PERIOD, **m), 1), due
            ),  # type: ignore[misc]
            lambda: f"{len(_play(files, _Copy(4), 4))} found",
        )


def _source_row() -> None:
    frames = 2048

    def drain(ports: list[Any]) -> str:
        top = gr.top_block()
        for port in ports:
            top.connect(port, _enlarge(blocks.head(8, frames * PERIOD), 1), blocks.null_sink(8))
        top.run()
        return ""

    def ours() -> str:
        source = mmsync.mimo_source(payload=PERIOD // 2, gap=PERIOD // 2 - 64)
        return drain([(source, chain) for chain in range(4)])

    def theirs() -> str:
        return drain(
            [
                _enlarge(analog.noise_source_c(analog.GR_GAUSSIAN, 1, seed), 1)
                for seed in range(1, 5)
            ]
        )

    _compare("`mimo_source`, 4 chains", "4 `noise_source_c`", 1, frames * PERIOD, ours, theirs)


def main() -> None:
    columns = "work", "against", "ours", "theirs", "ratio", "target", "ours saw", "theirs saw"
    heading("Million samples a second, of each chain", *columns)
    with one_core():
        _library_rows()
    with tempfile.TemporaryDirectory() as folder:
        _flowgraph_rows(folder)
    _source_row()
