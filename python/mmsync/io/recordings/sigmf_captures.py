# SPDX-License-Identifier: GPL-3.0-or-later
"""SigMF's captures: where the samples lie, when they were taken, and where some are missing."""

import math
import re
from dataclasses import replace
from datetime import datetime, timezone
from typing import Any

from ...dsp.checks import positive_number, real_number, whole_number
from ..clock import Mark


def _parse_time(text: Any) -> tuple[int, float]:
    match = re.fullmatch(r"(.{19})([.,]\d+)?([Zz]|[+-]\d\d:\d\d)?", str(text).strip())
    try:
        assert match
        leap = match[1].endswith(":60")
        stamp = match[1][:-2] + "59" if leap else match[1]
        moment = datetime.fromisoformat(stamp + (match[3] or "").upper().replace("Z", "+00:00"))
    except (AssertionError, ValueError):
        raise ValueError(f"core:datetime is {text!r}, not like 2025-01-31T12:00:00.5Z") from None
    seconds = moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp() + leap
    return max(math.floor(seconds), 0), float("0." + (match[2] or ".0")[1:])


def _time_resolution(captures: list[dict[str, Any]]) -> float:
    """Seconds. Writers drop a fraction that is zero, and pad microseconds to nanoseconds."""
    stamps = (re.search(r"[.,](\d+)", str(c.get("core:datetime", ""))) for c in captures)
    digits = (max(min(len(s[1]), 6), len(s[1].rstrip("0"))) for s in stamps if s)
    return 10.0 ** -max(digits, default=0)


def _without_repeated_times(
    marks: list[Mark], captures: list[dict[str, Any]], rate: float | None
) -> list[Mark]:
    """Drops each time that only repeats, with rounding, what the samples' count has said.

    It would otherwise read as a jump of the clock, and so as a gap.
    """
    resolution, kept = _time_resolution(captures), []
    anchor: Mark | None = None  # the last time kept, moved back by the samples lost since
    for mark, capture in zip(marks, captures, strict=True):
        if anchor:
            anchor = None if mark.lost < 0 else replace(anchor, sample=anchor.sample - mark.lost)
        if anchor and anchor.time and mark.time:
            elapsed = mark.time[0] - anchor.time[0] + mark.time[1] - anchor.time[1]
            slip = elapsed - (mark.sample - anchor.sample) / rate if rate else math.inf
            counted = "core:global_index" in capture and mark.lost == 0
            if counted or abs(slip) < resolution:
                mark = replace(mark, time=None)
        anchor = mark if mark.time else anchor
        kept.append(mark)
    return kept


def first_index(document: dict[str, Any]) -> int:
    """The number that the metadata gives to the dataset's first sample."""
    offset = whole_number("core:offset", document["global"].get("core:offset", 0), 0)
    starts = [capture.get("core:sample_start", 0) for capture in document.get("captures") or []]
    # The specification counts from core:offset, but some writers count from 0 regardless.
    return offset if all(isinstance(s, int | float) and s >= offset for s in starts) else 0


def layout(
    document: dict[str, Any], size: int, frame: int
) -> tuple[list[tuple[int, int]], list[Mark]]:
    """Where the samples lie in a dataset of `size` bytes, and the captures' marks."""
    info, captures = document["global"], document.get("captures") or [{}]
    if not isinstance(captures, list) or not all(isinstance(item, dict) for item in captures):
        raise ValueError('"captures" must be a list of objects')
    rate = info.get("core:sample_rate")
    rate = None if rate is None else positive_number("core:sample_rate", rate)
    end = size - whole_number("core:trailing_bytes", info.get("core:trailing_bytes", 0), 0, size)
    origin = first_index(document)
    runs, marks = [], [Mark(0, rate)]
    position = sample = skipped = 0
    for number, capture in enumerate(captures):
        stated = whole_number("core:sample_start", capture.get("core:sample_start", origin), 0)
        if stated - origin < sample:
            raise ValueError("the captures are not in order of core:sample_start")
        run = (stated - origin - sample) * frame
        runs.append((position, max(min(run, end - position), 0)))
        position += run + whole_number("core:header_bytes", capture.get("core:header_bytes", 0), 0)
        sample = stated - origin

        index = capture.get("core:global_index", stated + skipped)
        gap = whole_number("core:global_index", index, 0) - stated - skipped
        skipped += gap
        carrier, time = capture.get("core:frequency"), capture.get("core:datetime")
        carrier = None if carrier is None else real_number("core:frequency", carrier)
        lost = max(gap, -1) if number else 0
        marks.append(Mark(sample, None, carrier, _parse_time(time) if time else None, lost))
    runs.append((position, max(end - position, 0)))
    marks[1:] = _without_repeated_times(marks[1:], captures, rate)
    return [run for run in runs if run[1]] or [(0, 0)], marks
