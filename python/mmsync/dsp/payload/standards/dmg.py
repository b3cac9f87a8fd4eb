# SPDX-License-Identifier: GPL-3.0-or-later
"""802.11ad, single carrier: a Golay guard before each 448 chips, and one after the last."""

import numpy as np

from ...training import sequences
from ..constellations import Constellation
from .standard import StandardLayout


class Dmg(StandardLayout):
    name, constellations = "80211ad", ("bpsk", "4psk", "qam16", "qam64")

    def __init__(self) -> None:
        guard = sequences.dmg_guard()
        super().__init__(
            block=512, pilots=range(64), pilot_values=guard, header=2, rotation=np.pi / 2
        )
        self.preamble, self.trailer = sequences.dmg_preamble(), guard * self._turns(64)

    def _own(self, points: Constellation) -> Constellation:
        return Constellation.of("4psk") if points.name == "qpsk" else points
