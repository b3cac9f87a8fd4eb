# SPDX-License-Identifier: GPL-3.0-or-later
"""The table's summary. Its levels are medians, which one wild frame cannot move."""

import math
import textwrap
from array import array
from collections import Counter

import numpy as np

from .._kernels import EvenSample
from ..dsp.checks import FloatArray
from ..dsp.estimation.result import NOTHING_DB
from ..dsp.flags import ADVICE
from ..dsp.summary.summariser import Summariser
from ..dsp.units import hertz_with_error, places_for, prefixed, with_error
from ..io.reports.records import Record, payload_holds
from ..io.reports.summaries import PeriodAt

_WIDTH = 96
_MOST_FRAMES = 2**14  # evenly spaced, for the medians
_OF_THE_FRAME = (
    *("snr_unbiased", "band_snr_db", "idle_snr_db", "distortion_db", "phase_noise", "evm_db"),
)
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


def _with_power(value: float, error: float) -> str:
    """For numbers too small for decimal places."""
    power = math.floor(math.log10(max(abs(value), error, 1e-300)))
    return f"({with_error(value / 10**power, error / 10**power)})e{power}"


def _trend_text(trend: Record) -> str:
    if "drift_hz" in trend:
        cfo, drift = (
            hertz_with_error(trend[f"{x}_hz"], trend[f"{x}_std_hz"]) for x in ("cfo", "drift")
        )
        drift += "/s"
    else:
        cfo = _with_power(trend["cfo"], trend["cfo_std"]) + " cycles/sample"
        drift = _with_power(trend["drift"], trend["drift_std"]) + " cycles/sample²"
    source = "the phase from frame to frame" if trend["coherent"] else "the frames' own CFOs"
    text = f"From {source}: CFO {cfo} at sample {trend['sample']}, drift {drift}."
    if "clock_ppm" in trend:
        text += f" Clock: {with_error(trend['clock_ppm'], trend['clock_std_ppm'])} ppm."
    return text


def _wrapped(line: str) -> str:
    return textwrap.fill(line, _WIDTH, subsequent_indent="  ") + "\n"


FOOTNOTE = _wrapped(
    "SNR is bias-corrected, and is that of the fit: distortion and any departure from the "
    "training count as noise. ± is one standard deviation."
)


class Summary:
    def __init__(self, period_at: PeriodAt) -> None:
        self._rows, self._trend, self._period_at = EvenSample(_MOST_FRAMES), Summariser(), period_at
        self._in_hertz, self._least_std = False, math.inf
        self._lowest, self._highest = math.inf, -math.inf
        self._flags: Counter[str] = Counter()

    @property
    def frames(self) -> int:
        return self._rows.count

    def add(self, record: Record) -> None:
        self._flags.update(record["flags"])
        if "partial" in record["flags"]:
            return
        self._trend.add(record)
        self._in_hertz = "cfo_hz" in record
        cfo, std = (record[name + "_hz" * self._in_hertz] for name in ("cfo", "cfo_std"))
        self._lowest, self._highest = min(self._lowest, cfo), max(self._highest, cfo)
        self._least_std = min(self._least_std, std)
        known = record if payload_holds(record) else record | {"evm_db": math.nan}
        row = array("d", [cfo, *(known.get(name, math.nan) for name in _OF_THE_FRAME)])
        for name in _OF_EACH_CHAIN:
            row.extend(record[name])
        self._rows.add(row)

    def text(self, title: str = "") -> str:
        cfos, levels, chains = np.split(np.array(self._rows.items), [1, 1 + len(_OF_THE_FRAME)], 1)
        widest = max(-self._lowest, self._highest)
        scale, unit = prefixed(widest) if self._in_hertz else (1, "cycles/sample")
        places = places_for(self._least_std / scale)
        median, lowest, highest = (
            f"{x / scale:+.{places}f}" for x in (np.median(cfos), self._lowest, self._highest)
        )
        trend, notes = self._trend.result(self._period_at(self._trend.rate))
        lines = [
            "",
            f"{title}{self.frames} frame(s). CFO: median {median} {unit}, from {lowest} to "
            f"{highest}.",
            *([_trend_text(trend)] if trend.get("drift") is not None else []),
            self._levels(levels),
            *self._chain_table(chains),
            *(f"{note[0].upper()}{note[1:]}." for note in notes),
            *(f"! {flag}, {n} frame(s): {ADVICE[flag]}." for flag, n in self._flags.most_common()),
        ]
        return "".join(map(_wrapped, lines))

    def _levels(self, levels: FloatArray) -> str:
        median = {
            name: float(np.median(column[~np.isnan(column)].tolist() or [math.nan]))
            for name, column in zip(_OF_THE_FRAME, levels.T, strict=True)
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
        if not math.isnan(median["evm_db"]):
            text += f". Median EVM: {median['evm_db']:.1f} dB"
        return text + "."

    def _chain_table(self, chains: FloatArray) -> list[str]:
        each = dict(zip(_OF_EACH_CHAIN, np.split(chains, len(_OF_EACH_CHAIN), 1), strict=True))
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
            levels = np.sort(each[name], axis=0)[len(chains) // 2]
            if (levels > NOTHING_DB).any():
                columns[title] = [f"{x:.1f}" if x > NOTHING_DB else "-" for x in levels]
        if len(columns) == 2:
            return []
        padded = [[x.rjust(len(title) + 2) for x in (title, *xs)] for title, xs in columns.items()]
        return ["".join(row) for row in zip(*padded, strict=True)]
