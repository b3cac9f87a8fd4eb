# SPDX-License-Identifier: GPL-3.0-or-later
"""Sample rate, carrier and time along a stream."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..dsp.checks import ComplexArray, FloatArray, IntArray, positive_number
from ..dsp.history import History


@dataclass(frozen=True)
class Mark:
    """What a radio or a recording says at one sample; None leaves that item as it was."""

    sample: int
    rate: float | None = None
    carrier: float | None = None
    time: tuple[int, float] | None = None  # whole seconds and a fraction, as in rx_time
    lost: int = 0  # samples missing just before this one; -1 if no one knows how many


# Samples (chains, any), with marks counted from the stream's start.
Chunk = tuple[ComplexArray, list[Mark]]


class Clock:
    """Follows the marks. A rate or carrier given here overrides theirs."""

    def __init__(self, rate: float | None = None, carrier: float | None = None) -> None:
        self.set_rate(rate)
        self.set_carrier(carrier)
        # Rows of (sample, rate, carrier, seconds, fraction). Time counts from 0 until one is given.
        self._epochs = [(0, math.nan, math.nan, 0, 0.0)]
        self._timed = False

    def restart(self) -> None:
        """Samples count from 0 again. Rate and carrier hold, but a radio's time is lost."""
        _, rate, carrier, _, _ = self._epochs[-1]
        self._epochs = [(0, rate, carrier, 0, math.nan if self._timed else 0.0)]

    def set_rate(self, rate: float | None) -> None:
        self._rate = None if rate is None else positive_number("the sample rate", rate)

    def set_carrier(self, carrier: float | None) -> None:
        self._carrier = None if carrier is None else positive_number("the carrier", carrier)

    @property
    def takes_the_streams_rate(self) -> bool:
        return self._rate is None

    @property
    def rate(self) -> float | None:
        """The newest."""
        rate = self._rate or self._epochs[-1][1]
        return None if math.isnan(rate) else rate

    @property
    def carrier(self) -> float | None:
        """The newest."""
        carrier = self._carrier or self._epochs[-1][2]
        return None if math.isnan(carrier) else carrier

    def follow(self, history: History, marks: Iterable[Mark]) -> None:
        """Takes the marks of the history's newest samples, and tells it where the stream breaks."""
        while len(self._epochs) > 1 and self._epochs[1][0] <= history.origin:
            del self._epochs[0]
        for mark in marks:
            if self._mark(mark):
                history.mark_break(mark.sample)

    def _mark(self, mark: Mark) -> bool:
        """Takes marks in order of sample. Returns whether the stream breaks at this one."""
        sample, rate, carrier, seconds, fraction = self._epochs[-1]
        pace = self._rate or rate
        if elapsed := mark.sample - sample + max(mark.lost, 0):
            fraction += elapsed / pace
        broken = mark.lost != 0
        if mark.lost < 0:
            fraction = math.nan
        if mark.time is not None:
            slip = (mark.time[0] - seconds + mark.time[1] - fraction) * pace
            broken |= self._timed and not abs(slip) < 0.5
            seconds, fraction = mark.time
            self._timed = True
        for old, new in ((rate, mark.rate), (carrier, mark.carrier)):
            broken |= new is not None and not math.isnan(old) and new != old
        carrier = carrier if mark.carrier is None else mark.carrier
        self._epochs.append((mark.sample, mark.rate or rate, carrier, seconds, fraction))
        return broken

    def columns(
        self, start: IntArray, cfo: FloatArray, cfo_std: FloatArray
    ) -> dict[str, FloatArray]:
        """The report fields that some of these frames have; NaN where one does not."""
        epochs = np.array(self._epochs)
        sample, rate, carrier, seconds, fraction = epochs[
            epochs[:, 0].searchsorted(start, side="right") - 1
        ].T
        rate, carrier = self._rate or rate, self._carrier or carrier
        fraction = fraction + (start - sample) / rate
        known = {
            "cfo_hz": cfo * rate,
            "cfo_std_hz": cfo_std * rate,
            "cfo_ppm": 1e6 * cfo * rate / np.where(np.greater(carrier, 0), carrier, np.nan),
            "time": seconds + fraction,
            "time_fraction": fraction - np.floor(fraction),
        }
        return {name: column for name, column in known.items() if not np.isnan(column).all()}
