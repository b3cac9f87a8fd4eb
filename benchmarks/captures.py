# SPDX-License-Identifier: GPL-3.0-or-later
"""Public captures from real radios, through `process` with its defaults.

They are not part of the project: MMSYNC_RECORDINGS names their folder.
"""

import os
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from gnuradio import mmsync
from measure import heading, row

_BESIDE_THE_PROJECT = Path(__file__).resolve().parents[2] / "shared" / "recordings"
FOLDER = Path(os.environ.get("MMSYNC_RECORDINGS", _BESIDE_THE_PROJECT))
_LEAST_FOR_SCATTER = 6  # frames

Records = list[dict[str, Any]]


def _process(name: str, training: Any, **options: Any) -> Records:
    return mmsync.process(FOLDER / name, training, **options)


def _stretches(folder: str, sent: np.ndarray, length: int, count: int) -> Records:
    """Where all that was sent is known, each stretch of it can serve as a training."""
    heard = np.load(FOLDER / folder / "heard.npy")
    heard = heard.reshape(-1, heard.shape[-1])[:, : count * length + 1000]
    return [
        record
        for first in range(0, count * length, length)
        for record in mmsync.process(heard, sent[first : first + length], max_cfo=0.01)
    ]


def _captures() -> Iterator[tuple[str, int, str, str, Records]]:
    """Each one's name, frames, kind of SNR, reference SNR and records."""
    whole, in_band = "snr_unbiased_db", "band_snr_db"
    found = _process("array/eight-antennas.cf32", "80211a-long", chains=8)
    yield "8 antennas, two users back to back", 2, whole, "17 to 23", found
    found = _process("2x2/heard.npy", f"{FOLDER}/2x2/training.npy,tx=2")[1:]
    yield "2 x 2, the one whole frame", 1, whole, "", found
    yield "2 antennas", 1, whole, "18.0", _process("array/two-antennas.mat", "80211a-long")
    yield (
        "cabled 802.11a",
        19,
        whole,
        "35, from its repeats",
        _process("wifi/cabled.ci16", "80211a"),
    )
    found = _process("80211ad/loopback.ci16", "80211ad,sps=2", max_cfo=2e6 / 3.52e9)
    yield "802.11ad loopback", 10, whole, "24 or more", found
    found = _process("cellular/nr.cf32", "nr-pss:2,fft=1536")
    yield "5G NR beside LO leakage, in its band", 1, in_band, "30.7", found
    yield "LTE", 2, whole, "", _process("cellular/lte.cf32", "lte-pss:1")
    found = _process("satellite/lilacsat1.wav", f"{FOLDER}/satellite/marker.csv,sps=5", real=True)
    yield "a satellite's BPSK as audio, in its band", 40, in_band, "10.4", found
    symbols = np.load(FOLDER / "square/sent.npy")[10:74]
    found = _process(
        "square/heard.npy", mmsync.shape_training(symbols, 20, pulse="rect"), max_cfo=1e-3
    )
    yield "QPSK in square pulses", 1, whole, "20.4", found
    found = _stretches("28ghz", np.load(FOLDER / "28ghz/sent.npy").ravel(), 256, 20)
    yield "28 GHz, with unequal I and Q filters", 20, whole, "21.2 once that is fitted", found
    users = f"{FOLDER}/six-users/sent.npy,row=all,length=685"
    found = _process("six-users/heard.npy", users, max_cfo=0.01)
    yield "six users at once, on 16 chains", 6, whole, "", found


def _scatter(records: Records) -> str:
    """The CFOs' RMS distance from their trend, in error bars."""
    if len(records) < _LEAST_FOR_SCATTER or len({r["start"] // 8 for r in records}) < len(records):
        return ""
    start, cfo, bar = (np.array([r[name] for r in records]) for name in ("start", "cfo", "cfo_std"))
    trend = np.polynomial.Polynomial.fit(start, cfo, 2, w=1 / bar)(start)
    return f"{np.sqrt(np.sum(((cfo - trend) / bar) ** 2) / (len(cfo) - 3)):.2f}"


def main() -> None:
    if not FOLDER.is_dir():
        print("No captures: set MMSYNC_RECORDINGS to their folder.")
        return
    warnings.simplefilter("ignore", mmsync.SyncWarning)
    columns = "frames", "flagged", "CFO scatter / `cfo_std`", "SNR (dB)", "its reference"
    heading("Real captures", "capture", *columns, "`distortion_db`", "`outliers`")
    for name, sent, kind, reference, records in _captures():
        flags = Counter(flag for record in records for flag in record["flags"])
        distortion = [r["distortion_db"] for r in records if "distortion_db" in r]
        floor = np.median(distortion or [-300])
        row(
            name,
            f"{len(records)} of {sent}",
            ", ".join(f"{count / len(records):.0%} `{flag}`" for flag, count in flags.items())
            or "0%",
            _scatter(records),
            f"{np.median([record[kind] for record in records]):.1f}",
            reference,
            f"{floor:.1f}" if floor > -100 else "",
            int(np.median([record.get("outliers", 0) for record in records])),
        )
