# SPDX-License-Identifier: GPL-3.0-or-later
"""Layouts by name, with what else their standards settle."""

import numpy as np

from ..checks import ComplexArray
from ..training import sequences
from .constellations import Constellation
from .layout import Layout


class StandardLayout(Layout):
    """It needs no `payload`, and by default its constellation is found among its own."""

    name: str
    constellations: tuple[str, ...]
    preamble: ComplexArray  # its symbols
    trailer: ComplexArray  # known symbols after the last block


class _Dmg(StandardLayout):
    """802.11ad, single carrier: a Golay guard before each 448 chips, and one after the last."""

    name, constellations = "80211ad", ("bpsk", "4psk", "qam16", "qam64")

    def __init__(self) -> None:
        guard = sequences.dmg_guard()
        super().__init__(
            block=512, pilots=range(64), pilot_values=guard, header=2, rotation=np.pi / 2
        )
        self.preamble, self.trailer = sequences.dmg_preamble(), guard * self._turns(64)

    def _own(self, points: Constellation) -> Constellation:
        return Constellation.of("4psk") if points.name == "qpsk" else points


STANDARDS: dict[str, type[StandardLayout]] = {_Dmg.name: _Dmg}
