# SPDX-License-Identifier: GPL-3.0-or-later
"""Every named layout."""

from .dmg import Dmg
from .gnuradio_ofdm import GnuRadioOfdm
from .standard import StandardLayout
from .wifi import Wifi

STANDARDS: dict[str, type[StandardLayout]] = {each.name: each for each in (Wifi, Dmg, GnuRadioOfdm)}
