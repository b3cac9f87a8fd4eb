# SPDX-License-Identifier: GPL-3.0-or-later
"""Whether a receiver keeps up with a live stream, and which settings would let it."""

from collections.abc import Callable

from ..dsp.detection.squelch_check import SURE_MARGIN
from ..dsp.settings import SearchSettings
from ..dsp.units import si_text

SecondsAt = Callable[[float], float]  # the search's for one sample, by max_cfo
SquelchAdvice = Callable[[int], tuple[int, float]]  # as `Detector.squelch_advice`

_STRETCH = 2.0  # seconds of work that are judged together
_FAR_BEHIND = 3.0  # times real time, for the first stretch, which holds one-off costs too
_SPARE = 0.7  # of real time, that a suggested setting should need
_CRYSTALS_PPM = 100  # between two radios, at most
_MODEL_DOUBT = 2.0  # by which a machine may be slower than the search's model
_WORTH_SKIPPING = 0.5  # of the samples, that a squelch would still search
_NARROWEST = 2**-14  # of the range that was asked for


def _cfo_flag(cfo: float, rate: float) -> str:
    hertz = si_text(float(f"{cfo * rate:.2g}")).replace(" ", "")
    return f"max_cfo {cfo:.2g} (--max-cfo {hertz})"


class Pace:
    """Times a receiver's work, and says once if that takes longer than the stream does."""

    def __init__(
        self, settings: SearchSettings, seconds_at: SecondsAt, squelch_advice: SquelchAdvice
    ) -> None:
        self._settings, self._seconds_at, self._squelch_advice = (
            settings,
            seconds_at,
            squelch_advice,
        )
        self._all_samples = 0
        self._busy, self._samples, self._stretches, self._said = 0.0, 0, 0, False

    def crystal_advice(self, rate: float | None, carrier: float | None) -> str:
        """For a search of the whole range, if the carrier says that a far narrower one would do."""
        if not (rate and carrier) or self._settings.max_cfo < 0.5:
            return ""
        needed = min(_CRYSTALS_PPM * 1e-6 * carrier / rate, 0.5)
        gain = self._seconds_at(0.5) / (self._seconds_at(needed) + 1e-30)
        return (gain >= 2) * (
            f"if the radios are within {_CRYSTALS_PPM} ppm of each other at {si_text(carrier)}, "
            f"{_cfo_flag(needed, rate)} makes the search about {float(f'{gain:.1g}'):.0f} times "
            "as fast"
        )

    def worked(self, seconds: float, samples: int, rate: float | None) -> list[str]:
        """Takes note of some work, and gives the notice if it is due."""
        self._busy, self._samples = self._busy + seconds, self._samples + samples
        self._all_samples += samples
        if self._busy < _STRETCH or self._said or not (rate and self._samples):
            return []
        load = self._busy * rate / self._samples
        self._busy, self._samples, self._stretches = 0.0, 0, self._stretches + 1
        if load < (1.0 if self._stretches > 1 else _FAR_BEHIND):
            return []
        self._said = True
        done, due = (si_text(each, "S/s", ".3g") for each in (rate / load, rate))
        return [
            f"the receiver falls behind: it does {done} of {due}, and so takes {load:.3g} times as "
            f"long as the stream. A radio will lose samples. {self._remedy(load, rate)}"
        ]

    def _remedy(self, load: float, rate: float) -> str:
        """`load` is the time taken over real time. What is not the search's stays as it is."""
        settings, cfo = self._settings, self._settings.max_cfo
        now = self._seconds_at(cfo)
        search = min(_MODEL_DOUBT * now * rate, load)
        if search < load / 2:
            return (
                "Most of the time goes to the frames, and not to the search: try more threads "
                "(--threads), a fixed tap count (--taps 9) or a lower sample rate"
            )
        others = "period (--period), " * (settings.period is None) + "more threads (--threads)"
        squelch, share = self._squelch_advice(self._all_samples)
        skipping = (share < _WORTH_SKIPPING) * (
            f"For bursts that rise {squelch + SURE_MARGIN} dB or more out of the noise, squelch "
            f"{squelch} (--squelch {squelch}) skips most of the search. "
        )
        while (cfo := cfo / 2**0.5) > _NARROWEST * settings.max_cfo:
            if load - search * (1 - self._seconds_at(cfo) / now) < _SPARE:
                return f"{skipping}It should keep up with {_cfo_flag(cfo, rate)}; or try {others}"
        return f"{skipping}No CFO range is narrow enough alone: try {others} or a lower sample rate"
