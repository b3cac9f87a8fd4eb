# SPDX-License-Identifier: GPL-3.0-or-later
"""One CFO, drift and clock offset for a whole recording."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._kernels import EvenSample
from ..algebra import wrap_cfo
from ..checks import FloatArray, real_number
from ..flags import PAYLOAD_FLAGS
from ..notices import warn
from .carrier import follow_clock, follow_phase
from .trends import Trend, fit_line

_RUN, _MOST_RUNS = 64, 128  # a long recording is judged by evenly spaced runs of frames
_MOST_CHAINS = 16
_OWN = ("start", "timing", "timing_std", "length", "cfo", "cfo_std", "taps")
_OF_EACH_CHAIN = ("phase", "chain_snr_unbiased", "relative_phase", "relative_phase_std")
_HARMLESS_FLAGS = {"ambiguous-angle", *PAYLOAD_FLAGS}
_SHARED_ERROR = 0.15  # of a frame's error bar: what echoes do to all frames alike, in simulations
_APART, _LEAST_GROUP = 8.0, 0.1  # deviations between two groups; the smaller one's share
_LEAST_RUN, _OFF_THE_LINE = 7, 4.0  # frames, whose median lies so many deviations off
_SCATTERED = 20.0  # error bars; phase noise adds a few
_JUMP, _JUMP_DEVIATIONS = 0.3, 6.0  # radians


def _row(record: Mapping[str, Any]) -> list[Any]:
    # Older reports lack some fields.
    values = {
        "timing": 0.0,
        "timing_std": 1.0,
        "relative_phase_std": record.get("phase_std"),
        **record,
    }
    values.setdefault("relative_phase", [0.0] * len(record["phase"]))
    of_chains = (x for name in _OF_EACH_CHAIN for x in values[name][:_MOST_CHAINS])
    return [*(values[name] for name in _OWN), *of_chains]


class _Frames:
    """The columns of the frames that are kept."""

    def __init__(self, rows: FloatArray) -> None:
        self.rows = rows
        self.start, self.timing, self.timing_std, self.length, self.cfo, cfo_std, self.taps = (
            rows.T[: len(_OWN)]
        )
        self.cfo_std = np.maximum(cfo_std, 1e-15)
        self.phase, snr, self.relative, self.relative_std = np.split(
            rows[:, len(_OWN) :], 4, axis=1
        )
        self.snr = np.maximum(snr, 1e-6)
        self.middle = self.start + (self.length - 1) / 2

    def common_phase(self) -> tuple[FloatArray, FloatArray]:
        """Of all chains at each frame's middle, where the CFO's error has no part; its variance."""
        phasors = self.snr * np.exp(
            1j * (self.phase + np.pi * (self.cfo * (self.length - 1))[:, None])
        )
        usual = np.exp(-1j * np.angle(phasors[:, self.snr.mean(axis=0).argmax()])) @ phasors
        return np.angle(phasors @ np.exp(-1j * np.angle(usual))), 1 / (
            2 * self.length * self.snr.sum(axis=1)
        )


def _groups(cfo: FloatArray, std: FloatArray) -> tuple[FloatArray, FloatArray] | None:
    """The larger and the smaller group's frames, if the CFOs lie in two that are far apart."""
    order, least = np.argsort(cfo), max(round(_LEAST_GROUP * len(cfo)), 3)
    gaps = np.diff(cfo[order])[least - 1 : len(cfo) - least]
    if not len(gaps):
        return None
    low, high = np.split(order, [least + gaps.argmax()])
    spread = max(
        np.median(std),
        *(np.subtract(*np.quantile(cfo[each], [0.75, 0.25])) / 1.35 for each in (low, high)),
    )
    if (
        gaps.max() < _APART / 2 * spread
        or np.median(cfo[high]) - np.median(cfo[low]) < _APART * spread
    ):
        return None
    return (low, high) if len(low) >= len(high) else (high, low)


def _jumps(frames: _Frames) -> list[str]:
    steps = np.abs(np.angle(np.exp(1j * np.diff(frames.relative, axis=0))))
    bars = np.hypot(frames.relative_std[1:], frames.relative_std[:-1])
    jumped = (steps > np.maximum(_JUMP, _JUMP_DEVIATIONS * bars)).any(axis=1)
    if not jumped.any():
        return []
    first = frames.start[1:][jumped][0]
    return [f"the chains' relative phases jump {jumped.sum()} time(s), first at sample {first:.0f}"]


class Summariser:
    """Takes one stream's records of one training, in order. Its memory is bounded."""

    def __init__(self) -> None:
        # Flagged frames serve only if there are no others.
        self._runs = {flagged: EvenSample(_MOST_RUNS) for flagged in (False, True)}
        self._newest: dict[bool, list[list[float]]] = {False: [], True: []}
        self._counts = {False: 0, True: 0}
        self.rate: float | None = None
        self._is_one_stream = True

    def add(self, record: Mapping[str, Any]) -> None:
        if "partial" in (flags := set(record.get("flags", ()))):
            return
        row = _row(record)
        if None in row or not np.isfinite(row).all():
            return
        flagged = bool(flags - _HARMLESS_FLAGS or record.get("cfo_clipped"))
        if self._counts[flagged] % _RUN == 0:
            self._newest[flagged] = []
            self._runs[flagged].add(self._newest[flagged])
        self._newest[flagged].append(row)
        self._counts[flagged] += 1
        self._is_one_stream &= not record.get("capture")
        if record.get("cfo_std_hz"):
            self.rate = record["cfo_std_hz"] / record["cfo_std"]

    def _line(self, frames: _Frames, sample: float) -> Trend:
        centre = np.angle(np.exp(2j * np.pi * frames.cfo).mean()) / (2 * np.pi)
        cfo = centre + wrap_cfo(frames.cfo - centre)
        sloped = self._is_one_stream and len(cfo) > 2
        line = fit_line(frames.middle - sample, cfo, frames.cfo_std, sloped)
        shared = _SHARED_ERROR * np.median(frames.cfo_std * (frames.taps > 1))
        return line._replace(covariance=line.covariance + np.diag([shared**2, 0][: 1 + sloped]))

    def _larger_group(self, frames: _Frames) -> tuple[_Frames, list[str]]:
        """All of the frames, unless they lie in two groups and not along a line."""
        line = self._line(frames, frames.middle.mean())
        is_a_line = line.scatter < 2 and line.kept.mean() > 1 - _LEAST_GROUP / 2
        if is_a_line or not (groups := _groups(frames.cfo, frames.cfo_std)):
            return frames, []
        scale, unit = (self.rate, "Hz") if self.rate else (1, "cycles/sample")
        larger, smaller = (
            f"{len(each) / len(frames.cfo):.0%} near {np.median(frames.cfo[each]) * scale:+.5g}"
            for each in groups
        )
        notice = f"the frames fall into groups by their CFO, {larger} and {smaller} {unit}"
        return _Frames(frames.rows[np.sort(groups[0])]), [f"{notice}; the summary is of the first"]

    def _misfit(self, frames: _Frames, line: Trend, sample: float) -> list[str]:
        """Says so if the line misses the frames: by a curve or a step, or as they scatter."""
        fitted = np.polyval(line.values[::-1], frames.middle - sample)
        off = wrap_cfo(frames.cfo - fitted)
        if len(off) < _LEAST_RUN or not self._is_one_stream:
            return []
        # From one frame to the next, a slow change hardly shows; phase noise does.
        jitter = max(np.median(np.abs(np.diff(off))) * 1.05, np.median(frames.cfo_std))
        runs = np.abs(np.median(sliding_window_view(off, _LEAST_RUN), axis=1))
        scale, unit = (self.rate, "Hz") if self.rate else (1, "cycles/sample")
        if runs.max() > _OFF_THE_LINE * jitter:
            where = frames.start[runs.argmax() + _LEAST_RUN // 2]
            return [
                f"the CFO does not follow a straight line: near sample "
                f"{where:.0f} it is {runs.max() * scale:.3g} "
                f"{unit} off the summary's"
            ]
        if jitter > _SCATTERED * np.median(frames.cfo_std):
            return [
                f"the CFO changes by about {jitter * scale:.2g} {unit} from frame to frame, far "
                "beyond the error bars, so one CFO and drift say little"
            ]
        return []

    def result(self, period: float | None) -> tuple[dict[str, Any], list[str]]:
        """The summary, which is empty without frames, and what else there is to say."""
        flagged = not self._counts[False]
        if not self._counts[flagged]:
            return {}, []
        rows = np.array([row for run in self._runs[flagged].items for row in run], float)
        in_order = (
            np.unique(rows[:, 0], return_index=True)[1] if self._is_one_stream else slice(None)
        )
        frames, notices = self._larger_group(_Frames(rows[in_order]))
        notices += ["every frame is flagged, so the summary may be off as well"] * flagged
        line = self._line(frames, sample := round(frames.middle.mean()))
        notices += self._misfit(frames, line, sample)
        frames = _Frames(frames.rows[line.kept])
        sloped = len(line.values) > 1
        finer = (
            follow_phase(frames.middle - sample, *frames.common_phase(), line) if sloped else None
        )
        trend = finer or line
        summary: dict[str, Any] = {
            "frames": round(self._counts[flagged] * len(frames.rows) / len(rows)),
            "sample": sample,
            "cfo": float(wrap_cfo(trend.values[0])),
            "cfo_std": float(trend.std[0]),
            "drift": float(trend.values[1]) if sloped else None,
            "drift_std": float(trend.std[1]) if sloped else None,
            "coherent": finer is not None,
        }
        for name, power in (("cfo", 1), ("drift", 2))[: 1 + sloped] if self.rate else ():
            summary |= {
                f"{name}{part}_hz": summary[name + part] * float(self.rate or 0) ** power
                for part in ("", "_std")
            }
        if period and self._is_one_stream and len(frames.start) > 1:
            variances = np.maximum(frames.timing_std, 1e-6) ** 2
            if clock := follow_clock(frames.start + frames.timing, variances, period):
                summary |= {
                    "clock_ppm": float(1e6 * clock.values[0]),
                    "clock_std_ppm": float(1e6 * clock.std[0]),
                }
            else:
                notices.append(f"no clock offset: the frames are not {period:g} samples apart")
        return summary, notices + _jumps(frames)


class Summaries:
    """A `Summariser` for each training and recording."""

    def __init__(self) -> None:
        self._streams: dict[tuple[Any, Any], Summariser] = defaultdict(Summariser)

    def add(self, record: Mapping[str, Any]) -> None:
        if "phase" not in record:
            raise ValueError("a summary needs the records of frames, as process gives them")
        self._streams[record.get("training"), record.get("recording")].add(record)

    def results(
        self, period_at: Callable[[float | None], float | None]
    ) -> Iterator[tuple[dict[str, Any], list[str]]]:
        """`period_at` gives the period in samples at a stream's rate."""
        for (training, recording), stream in self._streams.items():
            summary, notices = stream.result(period_at(stream.rate))
            origin = {"training": training} | ({"recording": recording} if recording else {})
            if summary:
                yield origin | summary, notices


def summarize(
    records: Iterable[Mapping[str, Any]], *, period: float | None = None
) -> list[dict[str, Any]]:
    """The CFO, drift and, with the frames' period in samples, the clock offset of a recording.

    `records` are those of `process` or `read_report`. Each training of each recording gets a
    dictionary.
    """
    period = None if period is None else real_number("period (samples)", period, 1)
    summaries = Summaries()
    for record in records:
        summaries.add(record)
    results = list(summaries.results(lambda _: period))
    for summary, notices in results:
        name = summary["training"]
        warn(*(notice if name is None else f"{name}: {notice}" for notice in notices))
    return [summary for summary, _ in results]
