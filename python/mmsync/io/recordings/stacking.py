# SPDX-License-Identifier: GPL-3.0-or-later
"""Recordings made side by side, as the chains of one."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ...dsp.checks import ComplexArray
from ...dsp.notices import warn
from ...dsp.units import si_text
from ..clock import Mark
from .recording import Recording, in_chunks_of

Span = tuple[int, int]  # [first, stop) on the radio's own count, which includes lost samples


def _gaps(part: Recording) -> list[Span]:
    gaps, lost = [], 0
    for mark in part.marks:
        if mark.lost > 0:
            gaps.append((mark.sample + lost, mark.sample + lost + mark.lost))
            lost += mark.lost
    return gaps


def _union(spans: Iterable[Span]) -> list[Span]:
    joined: list[Span] = []
    for first, stop in sorted(spans):
        if joined and first <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], stop)
        else:
            joined.append((first, stop))
    return joined


def _stored(count: int, gaps: list[Span]) -> int:
    """Where the radio's sample `count` stands in a stream that has these gaps."""
    return count - sum(min(stop, count) - first for first, stop in gaps if first < count)


def _with_gaps(part: Recording, gaps: list[Span]) -> Recording:
    """The part as if it had lost all of `gaps`, which include its own, without marks for them."""
    own = _gaps(part)
    dropped = [(_stored(first, own), _stored(stop, own)) for first, stop in gaps]
    dropped = [(first, stop) for first, stop in dropped if first < stop]

    def kept(size: int) -> Iterator[ComplexArray]:
        position = 0
        for samples in part.chunks(size):
            keep = np.ones(samples.shape[1], bool)
            for first, stop in dropped:
                keep[max(first - position, 0) : max(stop - position, 0)] = False
            position += len(keep)
            yield samples[:, keep]

    def chunks(size: int) -> Iterator[ComplexArray]:
        return in_chunks_of(size, kept(size))

    marks = [replace(m, sample=_stored(m.sample, dropped), lost=min(m.lost, 0)) for m in part.marks]
    length = _stored(part.length, dropped)
    return replace(part, length=length, marks=marks, chunks=chunks if dropped else part.chunks)


def _uncounted_breaks(part: Recording) -> set[int]:
    """Where samples are missing, or the time jumps, and the metadata does not say by how many."""
    return {m.sample for m in part.marks if m.sample and (m.lost < 0 or (m.time and not m.lost))}


def stack(parts: list[Recording]) -> Recording:
    """What one part has lost is left out of all, so that the chains stay aligned."""
    if len(parts) == 1:
        return parts[0]
    rates = {part.sample_rate for part in parts} - {None}
    if len(rates) > 1:
        raise ValueError(f"the chains' files differ in sample rate: {sorted(map(str, rates))}")
    carriers = sorted({part.carrier for part in parts if part.carrier})
    # Tuners settle a little apart; a thousandth would show in cfo_ppm.
    if carriers and carriers[-1] > 1.001 * carriers[0]:
        warn(
            f"the chains' files have carriers from {si_text(carriers[0])} to "
            f"{si_text(carriers[-1])}, so the carrier is left out; if they are separate "
            "links, read them one by one"
        )
        parts = [replace(p, marks=[replace(m, carrier=None) for m in p.marks]) for p in parts]
    began = {mark.time for part in parts for mark in part.marks if mark.sample == 0} - {None}
    if len(began) > 1:
        warn("the chains' files give different start times; reading them as simultaneous")
    breaks = [_uncounted_breaks(part) for part in parts]
    if unshared := set.union(*breaks) - set.intersection(*breaks):
        warn(
            f"at sample {min(unshared)} only some of the chains' files have a gap, of unknown "
            "length; from there on the chains may be out of step"
        )
    gaps = _union(gap for part in parts for gap in _gaps(part))
    if any(_gaps(part) != gaps for part in parts):
        warn(
            f"the chains' files have different gaps; {sum(b - a for a, b in gaps)} samples are "
            "left out of every chain to keep them in step, and `start` does not count those"
        )
    parts = [_with_gaps(part, gaps) for part in parts]
    length = min(part.length for part in parts)
    if any(part.captures for part in parts):
        raise ValueError("a stack of captures cannot be one chain of several files")
    if len({part.known_length for part in parts} - {None}) > 1:
        warn(f"the chains' files differ in length; reading the first {length} samples of each")

    def chunks(size: int) -> Iterator[ComplexArray]:
        for pieces in zip(*(part.chunks(size) for part in parts), strict=False):
            shortest = min(piece.shape[1] for piece in pieces)
            yield np.concatenate([piece[:, :shortest] for piece in pieces])

    # The first part's marks give rate, carrier and time; the others' only where they break.
    marks = [Mark(_stored(first, gaps), lost=stop - first) for first, stop in gaps]
    known = {mark.sample for mark in marks} | _uncounted_breaks(parts[0])
    others = {sample for part in parts[1:] for sample in _uncounted_breaks(part)} - known
    marks += [*(Mark(sample, lost=-1) for sample in others), *parts[0].marks]
    marks.sort(key=lambda mark: mark.sample)
    files = [file for part in parts for file in part.files]
    chains = sum(part.chains for part in parts)
    return Recording(chains, length, chunks, files, marks, parts[0].description)
