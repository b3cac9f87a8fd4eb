# SPDX-License-Identifier: GPL-3.0-or-later
"""The table's summary. It gives medians, which one wild frame cannot move."""

import math
import textwrap
from array import array
from collections import Counter, defaultdict

import numpy as np

from ..dsp.checks import FloatArray
from ..dsp.estimation.result import NOTHING_DB
from ..dsp.flags import ADVICE
from ..dsp.units import places_for, prefixed
from ..io.reports.records import Record

_WIDTH = 96
_OF_THE_FRAME = ("snr_unbiased", "band_snr_db", "idle_snr_db", "distortion_db", "phase_noise")
_OF_EACH_CHAIN = (
    *("chain_snr_unbiased", "relative_phase", "relative_phase_std"),
    *("chain_delay", "dc_db", "image_db"),
)
_NOTABLE_DB = 1.0  # by which another kind of SNR must differ to be shown
_NOTABLE_DELAY = 0.5  # samples
_MEDIAN_LOSS = math.sqrt(math.pi / 2)  # a median's error over a mean's
_DEVIATIONS_PER_MAD = 1.4826


def _decibels(ratio: float) -> str:
    return f"{10 * math.log10(ratio):.1f}" if ratio > 0 else "-"


def _wrap(angle: FloatArray) -> FloatArray:
    return np.angle(np.exp(1j * angle))


def _median_phase(phase: FloatArray, std: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Of (frames, chains): the median, its error bar, and the length of the mean phasor."""
    mean = np.exp(1j * phase).mean(axis=0)
    median = _wrap(np.angle(mean) + np.median(_wrap(phase - np.angle(mean)), axis=0))
    # A phase that moves between frames scatters by more than each frame's own bar.
    scatter = _DEVIATIONS_PER_MAD * np.median(np.abs(_wrap(phase - median)), axis=0)
    error = np.maximum(np.median(std, axis=0), scatter) / math.sqrt(len(phase))
    return median, error * (_MEDIAN_LOSS if len(phase) > 2 else 1), np.abs(mean)


class Summary:
    def __init__(self) -> None:
        self._cfos = array("d")
        self._in_hertz, self._least_std = False, math.inf
        self._columns: dict[str, array[float]] = defaultdict(lambda: array("f"))
        self._flags: Counter[str] = Counter()

    @property
    def frames(self) -> int:
        return len(self._cfos)

    def add(self, record: Record) -> None:
        self._flags.update(record["flags"])
        if "partial" in record["flags"]:
            return
        self._in_hertz = "cfo_hz" in record
        self._cfos.append(record["cfo_hz" if self._in_hertz else "cfo"])
        self._least_std = min(
            self._least_std, record["cfo_std_hz" if self._in_hertz else "cfo_std"]
        )
        for name in _OF_THE_FRAME:
            if name in record:
                self._columns[name].append(record[name])
        for name in _OF_EACH_CHAIN:
            self._columns[name].extend(record[name])

    def text(self) -> str:
        cfos = np.array(self._cfos)
        scale, unit = prefixed(np.abs(cfos).max()) if self._in_hertz else (1, "cycles/sample")
        cfos /= scale
        places = places_for(self._least_std / scale)
        lines = [
            "",
            f"{self.frames} frame(s). CFO: median {np.median(cfos):+.{places}f} {unit}, from "
            f"{cfos.min():+.{places}f} to {cfos.max():+.{places}f}.",
            self._levels(),
            *self._chain_table(),
            *(f"! {flag}, {n} frame(s): {ADVICE[flag]}." for flag, n in self._flags.most_common()),
            "SNR is bias-corrected, and is that of the fit: distortion and any departure from the "
            "training count as noise. ± is one standard deviation.",
        ]
        return "".join(textwrap.fill(x, _WIDTH, subsequent_indent="  ") + "\n" for x in lines)

    def _levels(self) -> str:
        median = {
            name: float(np.median(self._columns[name] or [math.nan])) for name in _OF_THE_FRAME
        }
        text = f"Median SNR: {_decibels(median['snr_unbiased'])} dB"
        snr_db = 10 * math.log10(median["snr_unbiased"]) if median["snr_unbiased"] > 0 else math.nan
        for name, kind in (
            ("band_snr_db", "within the training's band"),
            ("idle_snr_db", "over the quiet samples' noise"),
        ):
            if abs(median[name] - snr_db) > _NOTABLE_DB:
                text += f"; {median[name]:.1f} dB {kind}"
        if (
            median["idle_snr_db"] - snr_db > _NOTABLE_DB
            and median["distortion_db"] > NOTHING_DB / 2
        ):
            text += f". Distortion: {median['distortion_db']:.1f} dB"
        if median["phase_noise"] > 0:
            text += f". Phase noise: {median['phase_noise']:.2g} rad a sample"
        return text + "."

    def _chain_table(self) -> list[str]:
        each = {
            name: np.array(self._columns[name], float).reshape(self.frames, -1)
            for name in _OF_EACH_CHAIN
        }
        snr, delay = (np.median(each[x], axis=0) for x in ("chain_snr_unbiased", "chain_delay"))
        columns = {
            "chain": [str(chain) for chain in range(len(snr))],
            "SNR (dB)": [_decibels(level) for level in snr],
        }
        if len(snr) > 1:
            phase, error, steadiness = _median_phase(
                each["relative_phase"], each["relative_phase_std"]
            )
            columns["phase from chain 0 (rad)"] = [
                f"{angle:+.4f} ± {bar:.4f}" for angle, bar in zip(phase, error, strict=True)
            ]
            columns["steadiness"] = [f"{value:.2f}" for value in steadiness]
        if np.abs(delay).max() > _NOTABLE_DELAY:
            columns["delay (samples)"] = [f"{value:+.2f}" for value in delay]
        for name, title in (("dc_db", "DC (dB)"), ("image_db", "image (dB)")):
            # Unlike a median, this is never halfway between a level and `NOTHING_DB`.
            levels = np.sort(each[name], axis=0)[self.frames // 2]
            if (levels > NOTHING_DB).any():
                columns[title] = [f"{x:.1f}" if x > NOTHING_DB else "-" for x in levels]
        if len(columns) == 2:
            return []
        padded = [[x.rjust(len(title) + 2) for x in (title, *xs)] for title, xs in columns.items()]
        return ["".join(row) for row in zip(*padded, strict=True)]
