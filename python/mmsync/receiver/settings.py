# SPDX-License-Identifier: GPL-3.0-or-later
"""Every option of the receiver. Flags, blocks and `process` all take them from here."""

from dataclasses import dataclass

from ..dsp.options import HERTZ, Options, option
from ..dsp.settings import ModelSettings, SearchSettings

_ABOVE_ZERO = 1e-30


@dataclass(frozen=True)
class ClockSettings(Options):
    """The clock."""

    sample_rate: float | None = option(
        None, float, "overrides the stream's own", _ABOVE_ZERO, unit=HERTZ, flags=("--rate",)
    )
    carrier: float | None = option(None, float, "likewise", _ABOVE_ZERO, unit=HERTZ)


@dataclass(frozen=True)
class InputSettings(Options):
    """The input."""

    swap_iq: bool = option(
        False, bool, "exchange I and Q, for a radio or file that has them swapped"
    )


@dataclass(frozen=True)
class Settings(InputSettings, ClockSettings, ModelSettings, SearchSettings):
    pass
