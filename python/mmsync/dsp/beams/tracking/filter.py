# SPDX-License-Identifier: GPL-3.0-or-later
"""The known paths and the search for new ones, updated together."""

import numpy as np

from ...algebra import hermitian, power_of
from ...checks import ComplexArray, FloatArray
from ..paths.result import Paths, Taps, angle_fields
from ..sweeps.sweep import Sweep
from .discovery import Discovery
from .evidence import Evidence
from .track import Track

_MOST_TRACKS, _MOST_BORN = 6, 3
_SAME = 0.7  # beamwidths
_STALE = 6  # updates unheard, after which a path is not reported
_FAINTEST = 0.03  # of the strongest amplitude, that is reported
_AHEAD = 0.5  # updates; the beams serve until the next
_NOISE_MEMORY, _FIRST_SNR = 0.8, 10.0


class PathFilter:
    """The tracks, from the gains of any beams."""

    def __init__(self, sweep: Sweep) -> None:
        self.tracks: list[Track] = []  # strongest first
        self.discovery = Discovery(sweep)
        self._noise_var = 0.0

    def _learnt_noise(self, sweep: Sweep, y: ComplexArray) -> float:
        """What the strongest paths leave in the quieter frames."""
        left, tracks = y, self.tracks[: max(sweep.chains // 2, 1)]
        for track in tracks:
            own = track.amplitude * sweep.atoms((track.point + track.speed)[None])[:, :, 0]
            turn = hermitian(own) @ left
            left = left - own * turn / (np.linalg.norm(turn, axis=2, keepdims=True) + 1e-300)
        each = np.minimum(*(power_of(x).sum(axis=(1, 2)) for x in (left, y)))
        now = np.quantile(each, 0.4) / (y[0].size - len(tracks) / 2) / (1 if tracks else _FIRST_SNR)
        now = max(now, 1e-6 * power_of(y).mean(), 1e-200)
        return float((self._noise_var or now) ** _NOISE_MEMORY * now ** (1 - _NOISE_MEMORY))

    def update(self, sweep: Sweep, taps: Taps) -> Paths:
        y = taps.values
        self._noise_var = self._learnt_noise(sweep, y) if taps.noise_var is None else taps.noise_var
        self._noise_var = max(self._noise_var, 1e-12 * power_of(y).max(), 1e-200)
        evidence, unit = Evidence(sweep, y, self._noise_var), np.sqrt(self._noise_var)
        for track in self.tracks:
            track.predict(sweep)
        own = {
            each: evidence.disturbance(each.point, each.amplitude / unit) for each in self.tracks
        }

        def follow(track: Track) -> None:
            own.pop(track, None)
            track.update(evidence, sum(own.values(), evidence.floor), unit)
            own[track] = evidence.disturbance(track.point, track.amplitude / unit)

        # A path that comes back is among the first, before another takes its power.
        for track in sorted(self.tracks, key=lambda each: -each.peak):
            follow(track)
        for _ in range(min(1 + sweep.frames // 16, _MOST_BORN)):
            self.discovery.update(
                evidence, sum(own.values(), evidence.floor), [t.point for t in own]
            )
            if not (born := self.discovery.best(sure=True)):
                break
            follow(track := Track(sweep, born[0], born[1] * unit))
            track.peak = track.amplitude
            self.discovery.forget()
        self._keep(sweep, list(own))
        return self._paths(sweep, taps)

    def coast(self, sweep: Sweep) -> Paths:
        """Through an update in which nothing was measured."""
        for track in self.tracks:
            track.predict(sweep)
        self._keep(sweep, self.tracks)
        return self._paths(sweep, None)

    def _keep(self, sweep: Sweep, tracks: list[Track]) -> None:
        kept: list[Track] = []
        for track in sorted(tracks, key=lambda each: -each.promise):
            others = np.array([each.point for each in kept]).reshape(-1, len(track.point))
            if (
                not track.is_lost
                and not (sweep.beamwidths_apart(others, track.point) < _SAME).any()
            ):
                kept.append(track)
        kept = sorted(kept, key=lambda each: -each.peak)[:_MOST_TRACKS]
        self.tracks = sorted(kept, key=lambda each: -each.promise)

    def _paths(self, sweep: Sweep, taps: Taps | None) -> Paths:
        heard = [each for each in self.tracks if each.unheard < _STALE]
        shown = [each for each in heard if each.amplitude > _FAINTEST * heard[0].amplitude]
        flags = ["distorted"] * bool(shown and shown[0].unheard)
        if not shown and (guess := self.discovery.best(sure=False)):
            shown, flags = (
                [Track(sweep, guess[0], guess[1] * np.sqrt(self._noise_var))],
                ["distorted"],
            )
        points, speeds, stds = (
            np.array([getattr(each, name) for each in shown]).reshape(-1, len(sweep.free))
            for name in ("point", "speed", "std")
        )
        points, gain = sweep.confine(points), np.array([each.amplitude for each in shown], complex)
        gain = np.minimum.accumulate(gain.real) + 0j
        arriving, leaving = sweep.responses(points)
        values = angle_fields(sweep, points, stds[:, :, None] ** 2 * np.eye(len(sweep.free)))
        if shown:
            ahead = sweep.responses(sweep.confine(points + _AHEAD * speeds))
            values["combiner"], values["precoder"] = (each[:, 0] for each in ahead)
            values["_taps"] = np.einsum("p,rp,tp->prt", gain, ahead[0], ahead[1].conj())
        if shown and taps and taps.delays.any():
            values["delay"] = _delays(sweep, taps, points)
        return Paths(
            gain=gain,
            ambiguous=np.zeros(len(gain), bool),
            channel=(arriving * gain) @ hermitian(leaving),
            noise_var=self._noise_var,
            flags=flags,
            _has_phases=False,
            _points=points,
            _rays=(arriving * gain, leaving),
            **values,
        )


def _delays(sweep: Sweep, taps: Taps, points: FloatArray) -> FloatArray:
    matched = hermitian(sweep.atoms(points)[:, :, 0]) @ taps.values  # (frames, paths, taps)
    caught = power_of(matched @ hermitian(taps.shapes)).sum(axis=0)
    return taps.delays[caught.argmax(axis=1)]
