# SPDX-License-Identifier: GPL-3.0-or-later
"""A recording of any format, as the rest of the package sees it."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ...dsp.checks import ComplexArray, chain_count, chains_by_samples, whole_number
from ...dsp.correction.analytic import analytic_chunks
from ...dsp.options import Keywords
from ..clock import Chunk, Mark

ENDLESS = 2**62  # the length of a pipe


@dataclass(frozen=True)
class Reading(Keywords):
    """What a user says of a recording that does not describe itself; see `open_recording`."""

    chains: int | None = None
    format: str | None = None
    variable: str | None = None
    skip_bytes: int = 0
    real: bool = False

    def __post_init__(self) -> None:
        if self.chains is not None:
            object.__setattr__(self, "chains", chain_count(self.chains))
        object.__setattr__(self, "skip_bytes", whole_number("skip_bytes", self.skip_bytes, 0))
        if self.real not in (False, True):
            raise ValueError(f"real must be True or False, not {self.real!r}")


@dataclass
class Recording:
    """`chunks(size)` yields complex64 (chains, size) from the start; the last may be shorter."""

    chains: int
    length: int
    chunks: Callable[[int], Iterator[ComplexArray]]
    files: list[Path]
    marks: list[Mark] = field(default_factory=list)
    description: str = ""
    datatype: str = ""  # SigMF's name for it, if the samples are one plain file
    metadata: Path | None = None  # its .sigmf-meta file
    captures: Sequence["Recording"] = ()  # of a stack; `chunks` gives one after the other

    def __post_init__(self) -> None:
        chain_count(self.chains)
        if self.length == 0:
            raise self._empty()

    def _empty(self) -> ValueError:
        return ValueError(f"{self.files[0]} holds no whole sample of {self.chains} chain(s)")

    @property
    def known_length(self) -> int | None:
        return self.length if self.length < ENDLESS // 2 else None

    @property
    def sample_rate(self) -> float | None:
        return next((mark.rate for mark in self.marks if mark.rate), None)

    @property
    def carrier(self) -> float | None:
        return next((mark.carrier for mark in self.marks if mark.carrier), None)

    def read(self, count: int | None = None) -> ComplexArray:
        """The first `count` samples or all of them, (chains, samples), in memory."""
        size = self.length if count is None else min(whole_number("count", count, 1), self.length)
        samples = next(self.chunks(size), None)
        if samples is None:
            raise self._empty()
        return samples


def in_memory(samples: ArrayLike, chains: int | None = None) -> Recording:
    """An array (chains, samples) as a recording."""
    array = chains_by_samples("the samples", samples)
    if array.ndim != 2 or array.size == 0 or chains not in (None, len(array)):
        raise ValueError(
            f"the samples must be one stream, ({chains or 'chains'}, samples), not {array.shape}"
        )

    def chunks(size: int) -> Iterator[ComplexArray]:
        for first in range(0, array.shape[1], size):
            with np.errstate(over="ignore"):
                chunk = np.ascontiguousarray(array[:, first : first + size], np.complex64)
            yield chunk

    return Recording(len(array), array.shape[1], chunks, [])


def in_chunks_of(size: int, pieces: Iterable[ComplexArray]) -> Iterator[ComplexArray]:
    """The same samples, so many at a time."""
    pending: list[ComplexArray] = []
    held = 0
    for piece in pieces:
        pending.append(piece)
        held += piece.shape[1]
        while held >= size:
            whole = np.concatenate(pending, axis=1) if len(pending) > 1 else pending[0]
            yield whole[:, :size]
            pending, held = [whole[:, size:]], held - size
    if held:
        yield np.concatenate(pending, axis=1)


def made_analytic(real: Recording) -> Recording:
    """Real samples as complex ones at the same rate, without their negative frequencies."""
    return replace(real, chunks=lambda size: in_chunks_of(size, analytic_chunks(real.chunks(size))))


def marked_chunks(
    recording: Recording, size: int | None = None, repeat: bool = False
) -> Iterator[Chunk]:
    """The samples with their marks. Each repeat begins with a break."""
    position = 0
    while position == 0 or repeat:
        marks = deque([Mark(position, lost=-1)] if position else [])
        marks += (replace(mark, sample=position + mark.sample) for mark in recording.marks)
        for samples in recording.chunks(size or chunk_size(recording.chains)):
            position += samples.shape[1]
            due = []
            while marks and marks[0].sample < position:
                due.append(marks.popleft())
            yield samples, due


def chunk_size(chains: int) -> int:
    """Samples that are few enough to stay in the cache, and enough to hide Python's overhead."""
    return max(min(2**16, 2**20 // chains), 2**12)
