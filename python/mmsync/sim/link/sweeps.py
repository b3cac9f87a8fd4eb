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
        rows: int,
    ) -> None:
        self._settings, self._rng = settings, rng
        self._rows, sent = rows, front_end.beam
        if rows > 1:  # each row has a column of the precoder, and all share the power
            sent = front_end.precoder[:, :rows] / np.linalg.norm(front_end.precoder[:, :rows])
        self.own = front_end.combiner, sent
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
                tx_chains=rows,
            )
            self.precoders = self.precoders / np.sqrt(rows)

    def place(self, frame: int) -> int:
        """From a sweep's first frame; without sweeps, every frame is a first."""
        s = self._settings
        return frame % (s.sweep + s.dwell) if s.sweep else 0

    def beams(self, frame: int) -> tuple[ComplexArray, ComplexArray]:
        """The combiner, and the precoder with the frame's own phase."""
        if (place := self.place(frame)) >= self._settings.sweep:
            return self.own
        turns = 0 if self._settings.coherent else self._rng.random()
        return self.combiners[place], self.precoders[place] * np.exp(2j * np.pi * turns)

    def steer(self, combiner: ComplexArray, precoder: ComplexArray) -> None:
        (w, f), beams = self.own, []
        for name, given, size in (("combiner", combiner, len(w)), ("precoder", precoder, len(f))):
            beam = numeric_array(f"the {name}", given)
            beam = beam.reshape(-1, 1) if beam.size == size else beam
            if beam.ndim != 2 or len(beam) != size or not 0 < np.linalg.norm(beam) < np.inf:
                raise ValueError(f"the {name} must be {size} finite weights, not all zero")
            beams.append(beam)
        heard, sent = beams
        if heard.shape[1] > w.shape[1] or sent.shape[1] != self._rows:
            raise ValueError(
                f"the precoder needs a column for each of the training's {self._rows} row(s), and "
                f"the combiner at most {w.shape[1]}; they have {sent.shape[1]} and {heard.shape[1]}"
            )
        w = np.c_[heard / (np.linalg.norm(heard, axis=0) + 1e-300), w[:, heard.shape[1] :]]
        colouring_matrix(w)
        self.own = w, sent.reshape(f.shape) / np.linalg.norm(sent)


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
