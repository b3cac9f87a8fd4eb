# SPDX-License-Identifier: GPL-3.0-or-later
"""The corrector block."""

from typing import Any

import numpy as np
import pmt

from ..dsp.checks import ComplexArray, FloatArray
from ..dsp.correction.combining import ratio_weights
from ..dsp.correction.derotation import Corrections, context_of, phase_weights
from ..dsp.settings import MAX_TAPS
from .stream import StreamBlock
from .tagged_frames import FrameCollector, Frames
from .tags import CFO_HINT, CLEANUP, COMBINED_SNR, FLAG_BITS, WEIGHTS, Tag, combined_tags


class corrector(StreamBlock):
    """Removes each frame's `cfo` and `phase_est` from its tagged sample on.

    combine: one output, the maximum-ratio combination at unit gain, instead of one a chain.
    """

    _dropped_keys = (CFO_HINT, CLEANUP, FLAG_BITS, WEIGHTS, COMBINED_SNR)

    def __init__(self, chains: int, *, combine: bool = False, buffer: int | None = None) -> None:
        super().__init__("corrector", chains, bool(combine), buffer)
        self._context = context_of(MAX_TAPS) if combine else 0

    def _reset(self) -> None:
        super()._reset()
        self._collector = FrameCollector(("cfo", "phase_est"), 0)
        self._corrections = Corrections(self.chains, self._combined)

    def _advance(self, tags: list[Tag]) -> int:
        frames = self._collector.collect(tags, self._history)
        if frames and self._ports:
            starts = frames.start.tolist()
            phase = self._per_chain(frames, "phase_est", 0)
            if self._combined:
                weights, snr = self._combining(frames, phase)
                taps = np.array([w.shape[1] for w in weights])
                self._tag(starts, combined_tags(snr, frames.column("time_est", default=0), taps))
            else:
                weights = list(phase_weights(phase))
                self._tag(starts, {"phase_est": np.zeros(len(starts))})
            cleanups = [self._rows(tags, CLEANUP) for tags in frames.tags]
            self._corrections.add(
                starts, frames.column("cfo", default=0).tolist(), weights, cleanups
            )
        return self._history.end

    def _per_chain(self, frames: Frames, key: str, default: float) -> FloatArray:
        return np.stack([frames.column(key, port, default) for port in range(self.chains)], axis=1)

    def _rows(self, tags: dict[tuple[str, int], Any], key: str) -> ComplexArray:
        """(chains, any) from a vector on each port; without columns unless every port has one."""
        rows = [tags.get((key, port)) for port in range(self.chains)]
        whole = all(row is not None for row in rows)
        return np.array([pmt.c64vector_elements(row) if whole else [] for row in rows], complex)

    def _combining(
        self, frames: Frames, phase: FloatArray
    ) -> tuple[list[ComplexArray], FloatArray]:
        """The tagger's filters; or, on tags from elsewhere, what the public tags imply."""
        inverse = self._per_chain(frames, "amp_est", 1)
        chain_snr = 10 ** (self._per_chain(frames, "snr", np.nan) / 10)
        gain = np.exp(1j * phase) / np.where(inverse > 0, inverse, np.inf)
        over_noise = np.where(np.isnan(chain_snr), gain, chain_snr * inverse * np.exp(1j * phase))
        weights = list(ratio_weights(gain, over_noise)[..., None])
        for frame, tags in enumerate(frames.tags):
            if (filters := self._rows(tags, WEIGHTS)).size:
                weights[frame] = filters
        snr = frames.column(COMBINED_SNR)
        return weights, np.where(np.isnan(snr), np.nansum(chain_snr, axis=1), snr)

    def _render(self, first: int, outputs: list[ComplexArray]) -> None:
        self._corrections.apply(self._history, first, outputs)
