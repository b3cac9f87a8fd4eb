# SPDX-License-Identifier: GPL-3.0-or-later
"""Strong bursts with and without `squelch`, through the synchronizer on two threads."""

import tempfile
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from captures import FOLDER
from gnuradio import mmsync
from measure import heading, row
from standards import Case, rates, stream

_EVERY, _LAPS = 200_000, 50  # samples, and repeats, of the cabled capture


def _cabled() -> np.ndarray:
    """With noise of its own level between its repeats."""
    packets = mmsync.open_recording(FOLDER / "wifi/cabled.ci16").read()[0]
    floor = np.quantile(np.convolve(abs(packets) ** 2, np.ones(64) / 64, "valid"), 0.02)
    noise = np.random.default_rng(0).standard_normal(2 * (_EVERY - len(packets))).view(complex)
    return np.tile(np.r_[packets, np.sqrt(floor / 2) * noise].astype(np.complex64), (1, _LAPS))


def _works() -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
    narrow: dict[str, Any] = {"max_cfo": 0.012}
    for chains in (4, 1):
        for name, search in ("±0.012", narrow), ("any CFO", {}):
            lap = stream(Case("80211a", 20_000, search, 2**21), chains)[0][:, : 104 * 20_000]
            yield f"{chains} chain(s), {name}", np.tile(lap, 8 if chains > 1 else 32), search
    if FOLDER.is_dir():
        yield "the cabled capture, with payloads", _cabled(), narrow | {"layout": "80211a"}


def main() -> None:
    warnings.simplefilter("ignore", mmsync.SyncWarning)
    columns = "without", "`squelch=6`", "`corr_est_cc`", "ratio", "frames"
    heading("Million samples a second, of each chain", "work", *columns)
    t = mmsync.make_training("80211a")
    with tempfile.TemporaryDirectory() as folder:
        for work, samples, options in _works():
            part = samples[:, : samples.shape[1] // (4 if options else 32)]
            without = rates(part, t, options | {"threads": 2}, folder)[0]
            ours, theirs, found = rates(samples, t, options | {"threads": 2, "squelch": 6}, folder)
            row(work, without, ours, theirs, ours / theirs, len(found))
