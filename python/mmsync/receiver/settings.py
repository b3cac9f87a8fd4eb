# SPDX-License-Identifier: GPL-3.0-or-later
"""Every option of the receiver. Flags, blocks and `process` all take them from here."""

from dataclasses import dataclass
from typing import Any

from ..dsp.beams.arrays.codebooks import MOST_FRAMES
from ..dsp.beams.paths.pursuit import MOST_PATHS
from ..dsp.checks import MAX_CHAINS
from ..dsp.options import HERTZ, SAMPLES, Options, option
from ..dsp.payload.constellations import NAMED, Constellation
from ..dsp.payload.layout import MOST_SYMBOLS
from ..dsp.payload.packets import most_blocks
from ..dsp.payload.standards.names import STANDARDS
from ..dsp.payload.standards.standard import ReadableLayout, StandardLayout
from ..dsp.settings import CfoRange, ModelSettings, SearchSettings
from ..dsp.training.pulse import MAX_SPS, PULSES, Shaping
from ..io.layouts import read_layout
from ..io.trainings import read_constellation

_ABOVE_ZERO = 1e-30


@dataclass(frozen=True)
class ClockSettings(Options):
    """The clock."""

    sample_rate: float | None = option(
        None, float, "overrides the stream's own rate", _ABOVE_ZERO, unit=HERTZ, flags=("--rate",)
    )
    carrier: float | None = option(
        None, float, "overrides the stream's own carrier", _ABOVE_ZERO, unit=HERTZ
    )


@dataclass(frozen=True)
class InputSettings(Options):
    """The input."""

    swap_iq: bool = option(
        False, bool, "exchange I and Q, for a radio or file that has them swapped"
    )


@dataclass(frozen=True)
class PayloadSettings(Options):
    """The payload."""

    payload: Any = option(
        None,
        int,
        "symbols after each training, or blocks of the layout; auto ends with the burst",
        0,
        MOST_SYMBOLS,
        words=("auto",),
        may_be_function=True,
    )
    max_payload: int | None = option(
        None,
        int,
        "the most that auto or a header may give; by default 16,384 symbols",
        1,
        MOST_SYMBOLS,
    )
    constellation: Any = option("qpsk", "points", f"{', '.join(NAMED)}, auto, or a file of points")
    layout: Any = option(
        None,
        "layout",
        f"{', '.join(STANDARDS)}, text such as fft=64,cp=16 or block=16,pilots=0, or a file",
    )
    sps: float | None = option(
        None, float, "the payload's samples a symbol; by default the training's, or 1", 1, MAX_SPS
    )
    rolloff: float | None = option(
        None, float, "of its pulse; by default the training's, or 0.35", 0, 1
    )
    pulse: str | None = option(None, PULSES, "of its symbols; by default the training's, or rrc")

    def __post_init__(self) -> None:
        super().__post_init__()
        layout = read_layout(self.layout)
        payload, points = self.payload, self.constellation
        name = points.lower() if isinstance(points, str) else ""
        if isinstance(layout, StandardLayout):
            payload = payload or (layout._read if isinstance(layout, ReadableLayout) else "auto")
            name = "auto" if name == "qpsk" else name
        if layout.fft and self.shaping not in ({}, {"sps": 1}):
            raise ValueError(
                "sps, rolloff and pulse shape a single carrier; for OFDM, give fft and cp in the "
                "recording's samples"
            )
        if not payload and (layout._has_places or layout.header or layout.rotation):
            raise ValueError('a layout needs payload too: a number of blocks, or "auto"')
        if callable(payload) and not layout.header:
            raise ValueError("a payload function reads the header, so give a layout that has one")
        points = name if name == "auto" else read_constellation(points)
        for name, value in ("layout", layout), ("payload", payload), ("constellation", points):
            object.__setattr__(self, name, value)

    @property
    def points(self) -> Constellation | None:
        """Unless they are to be found."""
        return self.constellation if isinstance(self.constellation, Constellation) else None

    @property
    def most_blocks(self) -> int:
        return most_blocks(self.layout, self.payload or 0, self.max_payload)

    @property
    def shaping(self) -> dict[str, Any]:
        """As far as it is given."""
        given = {name: getattr(self, name) for name in Shaping._fields}
        return {name: value for name, value in given.items() if value is not None}


@dataclass(frozen=True)
class Settings(InputSettings, ClockSettings, PayloadSettings, ModelSettings, SearchSettings):
    def needs_impulse(self, tx: int) -> bool:
        return bool(self.payload and (self.layout.fft or tx > 1))


@dataclass(frozen=True)
class SweepSettings(InputSettings, ClockSettings, CfoRange):
    """The sweep."""

    period: float | None = option(None, float, "from one frame to the next", 1, 2**40, SAMPLES)
    start: int | None = option(None, int, "the first sweep's first sample, if known", 0, 2**60)
    sweep_period: float | None = option(
        None,
        float,
        "with a start: from one sweep to the next, so that none is searched for",
        1,
        2**48,
        SAMPLES,
    )
    frames: int | None = option(None, int, "in a sweep that has no codebook", 1, MOST_FRAMES)
    coherent: bool = option(False, bool, "the oscillators run on from frame to frame")
    paths: int | str = option(
        "auto",
        int,
        "how many to fit; auto takes those that stand out",
        1,
        MOST_PATHS,
        words=("auto",),
    )
    phase_bits: int | None = option(None, int, "quantise the best beams' phases", 1, 16)
    streams: int | None = option(None, int, "also give hybrid matrices for so many", 1, MAX_CHAINS)
    tx_chains: int | None = option(None, int, "for those; by default one each", 1, MAX_CHAINS)
    track: bool = option(False, bool, "follow the paths from sweep to sweep")
