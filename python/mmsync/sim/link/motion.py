# SPDX-License-Identifier: GPL-3.0-or-later
"""How the channel changes from frame to frame: its clusters turn, and the strongest is blocked."""

from dataclasses import replace

import numpy as np

from ...dsp.algebra import energy_of
from .channel import Channel
from .settings import LinkSettings


class Motion:
    def __init__(self, settings: LinkSettings, rng: np.random.Generator) -> None:
        self._settings = s = settings
        shape = 2, s.clusters
        shares = rng.uniform(0.5, 1, shape) * rng.choice([-1, 1], shape)
        self._turn = np.radians(s.motion_deg) * shares.repeat(s.rays, axis=1)  # (ends, rays)

    def at(self, first: Channel, frame: int) -> Channel:
        """The same object if nothing moves."""
        s = self._settings
        if not (s.motion_deg or s.doppler or s.blockage):
            return first
        azimuth = first.arrival_angles[0]
        arrivals, departures = (
            angles + np.outer([frame, 0], turn)
            for angles, turn in zip(
                (first.arrival_angles, first.departure_angles), self._turn, strict=True
            )
        )
        # The receiver moves along its array, so a ray's Doppler goes with its sine.
        sine = np.sinc(self._turn[0] * frame / (2 * np.pi)) * np.sin((azimuth + arrivals[0]) / 2)
        gains = first.gains * np.exp(2j * np.pi * s.doppler * frame * sine)
        if frame % s.blockage_period >= s.blockage_period - s.blockage:
            clusters = gains.reshape(s.clusters, -1)
            clusters[energy_of(clusters).argmax()] *= 10 ** (-s.blockage_db / 20)
        return replace(
            first,
            arrivals=first.rx.steering(*arrivals),
            departures=first.tx.steering(*departures),
            gains=gains,
            arrival_angles=arrivals,
            departure_angles=departures,
        )
