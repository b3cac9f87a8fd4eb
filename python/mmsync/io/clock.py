# SPDX-License-Identifier: GPL-3.0-or-later
"""Sample rate, carrier and time along a stream."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..dsp.checks import ComplexArray, FloatArray, IntArray, positive_number
from ..dsp.estimation.result import Estimate
from ..dsp.history import History
from ..dsp.notices import warn

Time = tuple[int, float]  # whole seconds and a fraction, as in rx_time
NO_TIME: Time = (0, math.nan)  # in a mark: the time is not known from here on
_SLACK = 0.99  # samples; a resampler rounds its tags' places, and a loss is at least 1


@dataclass(frozen=True)
class Mark:
    """What a radio or a recording says at one sample; None leaves that item as it was."""

    sample: int
    rate: float | None = None
    carrier: float | None = None
    time: Time | None = None
    lost: int = 0  # samples missing just before this one; -1 if no one knows how many


# Samples (chains, any), with marks counted from the stream's start.
Chunk = tuple[ComplexArray, list[Mark]]


def seconds_between(earlier: Time, later: Time) -> float:
    return later[0] - earlier[0] + (later[1] - earlier[1])


class Clock:
    """Follows the marks. A rate or carrier given here overrides theirs."""

    def __init__(self, rate: float | None = None, carrier: float | None = None) -> None:
        self.set_rate(rate)
        self.set_carrier(carrier)
        # Rows of (sample, rate, carrier, seconds, fraction). Time counts from 0 until one is given.
        self._epochs = [(0, math.nan, math.nan, 0, 0.0)]
        self._timed = self._doubted = False
        self._stamp: tuple[int, Time] | None = None  # the last time stated, and its sample

    def restart(self) -> None:
        """Samples count from 0 again. Rate and carrier hold, but a radio's time is lost."""
        _, rate, carrier, _, _ = self._epochs[-1]
        self._epochs = [(0, rate, carrier, 0, math.nan if self._timed else 0.0)]
        self._stamp = (0, NO_TIME) if self._timed else None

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
        while len(self._epochs) > 1 and self._epochs[1][0] <= history.oldest:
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
        if broken and self._stamp:
            self._stamp = self._stamp[0] - mark.lost, self._stamp[1] if mark.lost > 0 else NO_TIME
        if mark.time is not None:
            (seconds, fraction), jumped = self._checked(mark.sample, mark.time, (seconds, fraction))
            broken |= jumped
            self._stamp, self._timed = (mark.sample, mark.time), True
        for old, new in ((rate, mark.rate), (carrier, mark.carrier)):
            broken |= new is not None and not math.isnan(old) and new != old
        carrier = carrier if mark.carrier is None else mark.carrier
        self._epochs.append((mark.sample, mark.rate or rate, carrier, seconds, fraction))
        return broken

    def _checked(self, sample: int, stated: Time, counted: Time) -> tuple[Time, bool]:
        """The time to believe, of that stated and that counted in samples; and if it jumps."""
        own_rate = self._epochs[-1][1]
        rate = self._rate or own_rate
        slip = seconds_between(counted, stated) * rate
        if not self._stamp or math.isnan(stated[1]) or abs(slip) < _SLACK:
            return stated, False
        count, step = sample - self._stamp[0], seconds_between(self._stamp[1], stated)
        # A File Meta segment that some other tag began repeats the last time, and later segments
        # go on from there.
        if step == 0 or any(abs(step * each - count) < _SLACK for each in (rate, own_rate)):
            return counted, False
        # Lost samples put a clock ahead, and setting it can put it anywhere; nothing slows it.
        if 0 < step * rate < count and not slip > 0:
            if not self._doubted:
                warn(
                    f"the stream's clock gives {step:.6g} s for the {count} samples before sample "
                    f"{sample}, but the rate gives {count / rate:.6g} s; `time` is left out from "
                    "there, and if it is the rate that is wrong, so is every figure in Hz"
                )
            self._doubted = True
            return NO_TIME, False
        return stated, True

    def columns(
        self,
        start: IntArray,
        cfo: FloatArray,
        cfo_std: FloatArray,
        estimate: Estimate | None = None,
    ) -> dict[str, FloatArray]:
        """The report fields that some of these frames have; NaN where one does not."""
        epochs = np.array(self._epochs)
        latest = epochs[:, 0].searchsorted(start, side="right") - 1
        sample, rate, carrier, seconds, fraction = epochs[latest].T
        rate, carrier = self._rate or rate, self._carrier or carrier
        fraction = fraction + (start - sample) / rate
        known = {
            "cfo_hz": cfo * rate,
            "cfo_std_hz": cfo_std * rate,
            "cfo_ppm": 1e6 * cfo * rate / np.where(np.greater(carrier, 0), carrier, np.nan),
            "time": seconds + fraction,
            "time_fraction": fraction - np.floor(fraction),
        }
        if estimate is not None and estimate.channel.size:
            known |= {
                "mean_delay_s": estimate.mean_delay / rate,
                "delay_spread_s": estimate.delay_spread / rate,
                "spacing_hz": np.ones(len(start)) * rate / estimate.channel.shape[-1],
            }
        return {name: column for name, column in known.items() if not np.isnan(column).all()}
