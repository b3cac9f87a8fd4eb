# SPDX-License-Identifier: GPL-3.0-or-later
"""Which beams each frame of the simulated link goes through."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...dsp.beams.arrays.codebooks import make_codebooks
from ...dsp.checks import ComplexArray, FloatArray, numeric_array
from ...dsp.correction.whitening import colouring_matrix
from .channel import Channel
from .front_end import FrontEnd
from .settings import LinkSettings


@dataclass(frozen=True)
class TrueSweep:
    """As `Paths` has them: strongest first, and in front of the array."""

    start: int
    cfo: float
    arrival: FloatArray
    departure: FloatArray
    arrival_elevation: FloatArray
    departure_elevation: FloatArray
    gain: ComplexArray
    delay: FloatArray
    channel: ComplexArray

    @classmethod
    def of(cls, start: int, cfo: float, channel: Channel) -> "TrueSweep":
        order = np.argsort(-np.abs(channel.gains))
        angles = np.stack([channel.arrival_angles, channel.departure_angles], 1)
        azimuth, elevation = angles[..., order]
        in_front = np.arcsin(np.sin(azimuth))
        rays = channel.gains[order], channel.delays[order]
        return cls(
            start, cfo, in_front[0], in_front[1], elevation[0], elevation[1], *rays, channel.matrix
        )


class Schedule:
    """A sweep, then `dwell` frames on the link's own beams, and so on."""

    def __init__(
        self,
        settings: LinkSettings,
        rng: np.random.Generator,
        channel: Channel,
        front_end: FrontEnd,
    ) -> None:
        self._settings, self._rng = settings, rng
        self._own = front_end.combiner, front_end.beam
        self.combiners: ComplexArray = None
        self.precoders: ComplexArray = None
        if settings.sweep:
            self.combiners, self.precoders = make_codebooks(
                channel.rx,
                channel.tx,
                chains=settings.chains,
                frames=settings.sweep,
                kind=settings.codebook,
                phase_bits=settings.phase_bits,
                seed=int(rng.integers(2**62)),
            )

    def place(self, frame: int) -> int:
        """From a sweep's first frame; without sweeps, every frame is a first."""
        s = self._settings
        return frame % (s.sweep + s.dwell) if s.sweep else 0

    def beams(self, frame: int) -> tuple[ComplexArray, ComplexArray]:
        """The combiner, and the precoder with the frame's own phase."""
        if (place := self.place(frame)) >= self._settings.sweep:
            return self._own
        turns = 0 if self._settings.coherent else self._rng.random()
        return self.combiners[place], self.precoders[place] * np.exp(2j * np.pi * turns)

    def steer(self, combiner: ComplexArray, precoder: ComplexArray) -> None:
        w, beams = self._own[0].copy(), []
        for name, given, size in (
            ("combiner", combiner, len(w)),
            ("precoder", precoder, len(self._own[1])),
        ):
            beam = numeric_array(f"the {name}", given).ravel()
            if len(beam) != size or not 0 < np.linalg.norm(beam) < np.inf:
                raise ValueError(f"the {name} must be {size} finite weights, not all zero")
            beams.append(beam / np.linalg.norm(beam))
        w[:, 0] = beams[0]
        colouring_matrix(w)
        self._own = w, beams[1]


def true_columns(sweep: TrueSweep) -> dict[str, Any]:
    """One row, under a sweep report's names."""
    angles = ("arrival", "departure", "arrival_elevation", "departure_elevation")
    values = {f"{name}_deg": np.degrees(getattr(sweep, name)) for name in angles}
    values |= {"gain_db": 20 * np.log10(np.abs(sweep.gain)), "delay": sweep.delay}
    values |= {"gain_phase": np.angle(sweep.gain / sweep.gain[0]), "paths": len(sweep.gain)}
    return {
        name: np.array([v])
        for name, v in ({"start": sweep.start, "cfo": sweep.cfo} | values).items()
    }
