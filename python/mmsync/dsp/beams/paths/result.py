# SPDX-License-Identifier: GPL-3.0-or-later
"""From a sweep's gains to its paths, its channel and the best beams."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...algebra import energy_of, wrap_cfo
from ...checks import BoolArray, ComplexArray, FloatArray, IntArray, whole_number
from ..arrays.array import Array
from ..arrays.codebooks import best_beams, best_choice
from ..sweeps.sweep import Sweep
from .ambiguity import ambiguous_direction
from .likelihood import Likelihood
from .pursuit import MOST_PATHS
from .solution import Solution
from .uncertainty import angles_covariance, likely_channels

DELAY_STEP = 1 / 32  # samples
_MOST_COMPONENTS = 8  # of the taps, which paths of so many different delays fill
_MOST_SUBCARRIERS = 2**16
_SIDES = ("arrival", "departure")


@dataclass(frozen=True)
class Paths:
    """Strongest first, in radians. What cannot be told is None, as are the beams without a path."""

    gain: ComplexArray
    arrival: FloatArray
    arrival_std: FloatArray
    ambiguous: BoolArray  # another angle fits about as well
    channel: ComplexArray  # (rx, tx antennas)
    noise_var: float  # of a whitened gain, with whatever else the paths leave
    departure: FloatArray | None = None
    departure_std: FloatArray | None = None
    arrival_elevation: FloatArray | None = None
    arrival_elevation_std: FloatArray | None = None
    departure_elevation: FloatArray | None = None
    departure_elevation_std: FloatArray | None = None
    delay: FloatArray | None = None  # samples
    combiner: ComplexArray | None = None
    precoder: ComplexArray | None = None
    cfo: float | None = None
    cfo_std: float | None = None
    _taps: ComplexArray = field(default=None, repr=False)  # see `likely_channels`
    _notices: tuple[str, ...] = field(default=(), repr=False)
    flags: list[str] = field(default_factory=list)  # as in a sweep's record
    _ambiguities: tuple[str, ...] = field(default=(), repr=False)  # in words
    doppler: FloatArray | None = None  # cycles per frame, from the strongest path's
    track: IntArray | None = None  # a number that stays with a path
    _has_phases: bool = field(default=True, repr=False)  # between the paths
    _points: FloatArray = field(default=None, repr=False)  # see `Sweep.sides`
    # Each path's own (antennas, paths) at both ends, with the antennas' errors and its gain.
    _rays: tuple[ComplexArray, ComplexArray] | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.gain)

    def _require_a_path(self) -> None:
        if not len(self):
            raise ValueError("no path was found, so there are no beams")

    def _channels(self) -> ComplexArray:
        self._require_a_path()
        return self._taps

    def response(self, subcarriers: int) -> ComplexArray:
        """The channel (subcarriers, rx, tx antennas), at `numpy.fft.fftfreq(subcarriers)`."""
        frequencies = np.fft.fftfreq(whole_number("subcarriers", subcarriers, 1, _MOST_SUBCARRIERS))
        if self.delay is None or self._rays is None:
            return np.repeat(self.channel[None], len(frequencies), axis=0)
        turns = np.exp(-2j * np.pi * np.outer(frequencies, self.delay))
        return (self._rays[0] * turns[:, None]) @ self._rays[1].conj().T

    def quantised(self, phase_bits: int) -> tuple[ComplexArray, ComplexArray]:
        """The best combiner and precoder for phase shifters of so many bits."""
        return best_beams(self._channels(), whole_number("phase_bits", phase_bits, 1, 16))

    def choose(
        self, combiners: ArrayLike | None = None, precoders: ArrayLike | None = None
    ) -> tuple[int | None, int | None]:
        """The indices of the best among the beams that a radio offers, each (beams, antennas).

        An end that offers none gets None, and is taken to load its best beam.
        """
        return best_choice(self._channels(), combiners, precoders)


class Taps(NamedTuple):
    """A sweep's whitened gains, and what a path of unit gain and each delay puts in their taps."""

    values: ComplexArray  # (frames, chains, taps)
    delays: FloatArray
    shapes: ComplexArray  # (delays, taps)
    noise_var: float | None

    @property
    def unit(self) -> float:
        """The taps' amplitude for a path whose gain is 1."""
        return float(np.sqrt(energy_of(self.shapes).max()))

    def compressed(self) -> "Taps":
        """To the few mixtures of the taps that hold the signal, strongest first."""
        flat = self.values.reshape(-1, self.values.shape[2])
        if flat.shape[1] == 1:
            return self
        _, singular, mixtures = np.linalg.svd(flat, full_matrices=False)
        noise_edge = np.sqrt(self.noise_var or 0) * np.sqrt(flat.shape).sum()
        count = np.count_nonzero(singular > max(noise_edge, 1e-6 * singular[0]))
        mixing = mixtures[: min(max(count, 1), _MOST_COMPONENTS)].conj().T
        return self._replace(values=self.values @ mixing, shapes=self.shapes @ mixing)


def path_count(paths: int | str) -> int | None:
    return None if paths == "auto" else whole_number('paths (or "auto")', paths, 1, MOST_PATHS)


def _angles(
    array: Array, points: FloatArray, covariance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """(paths, 1 or 2) and their deviations, which stay finite towards endfire."""
    manifold = array._manifold
    points = manifold.fold(points)
    variances, axes = np.linalg.eigh(covariance)
    spread = np.zeros(points.shape)
    for k in range(manifold.dims):
        step = axes[..., k] * np.sqrt(np.abs(variances[:, k : k + 1]))
        spread += ((manifold.angles(points + step) - manifold.angles(points - step)) / 2) ** 2
    return manifold.angles(points), np.sqrt(spread)


def angle_fields(sweep: Sweep, points: FloatArray, covariance: FloatArray) -> dict[str, Any]:
    """Those of `Paths`, from (paths, coordinates) and their covariance."""
    values: dict[str, Any] = {}
    for side, own in enumerate(sweep.sides(np.arange(len(sweep.free)))[: 1 + sweep.has_tx]):
        angles, std = _angles(sweep.arrays[side], points[:, own], covariance[:, own][..., own])
        for kind, angle, deviation in zip(("", "_elevation"), angles.T, std.T, strict=False):
            values |= {_SIDES[side] + kind: angle, f"{_SIDES[side]}{kind}_std": deviation}
    return values


def describe(model: Likelihood, solution: Solution, taps: Taps) -> Paths:
    fit = solution.best
    sweep, count = model.sweep, len(fit.points)
    covariance = (
        angles_covariance(model, solution) if count else np.empty((0, *2 * sweep.free.shape))
    )
    matched = fit.gains @ taps.shapes.conj().T
    best = np.abs(matched).argmax(axis=1)
    gain = matched[np.arange(count), best] / (energy_of(taps.shapes)[best] + 1e-300)
    order = np.argsort(-np.abs(gain))
    values: dict[str, Any] = {"delay": taps.delays[best][order] if taps.delays.any() else None}
    values |= angle_fields(sweep, fit.points[order], covariance[order])
    ambiguous, notices, turns = np.zeros(count, bool), [], []
    slices = sweep.sides(np.arange(len(sweep.free)))
    for side, array in enumerate((sweep.rx, sweep.tx)):
        points, block = fit.points[:, slices[side]], covariance[:, slices[side]][..., slices[side]]
        angles = array._manifold.angles(array._manifold.fold(points))
        ideal = array.steering(*angles.T).conj() * array._manifold.response(points)
        turns.append(np.exp(1j * np.angle(ideal.sum(axis=0))))
        for place, path in enumerate(order.tolist()) if array.size > 1 else ():
            other = ambiguous_direction(
                model, solution.plain, path, side, np.sqrt(np.abs(np.diag(block[path])))
            )
            if other is not None:
                ambiguous[place] = True
                shown = (
                    _degrees(a) for a in (angles[path], array._manifold.angles(other[None])[0])
                )
                notices.append(
                    f"path {place}'s {_SIDES[side]} is ambiguous: this array and these beams "
                    f"cannot tell {' from '.join(shown)}"
                )
    arriving, leaving = sweep.responses(fit.points, fit.errors)
    if count:
        values["_taps"] = likely_channels(model, solution)
        values["combiner"], values["precoder"] = best_beams(values["_taps"])
    if model.shows_doppler and sweep.periods > 1:
        turning = np.zeros(count) if fit.doppler is None else fit.doppler[order] / (2 * np.pi)
        values["doppler"] = wrap_cfo(turning - turning[:1])
    faults = {"distorted": bool(count and solution.doubt), "ambiguous-angle": ambiguous.any()}
    return Paths(
        gain=(gain * turns[0] * turns[1].conj())[order],
        ambiguous=ambiguous,
        channel=(arriving * gain) @ leaving.conj().T,
        flags=[flag for flag in faults if faults[flag]],
        noise_var=fit.variance,
        _notices=(solution.doubt,) * bool(solution.doubt),
        _ambiguities=tuple(notices),
        _points=fit.points[order],
        _rays=((arriving * gain)[:, order], leaving[:, order]),
        **values,
    )


def _degrees(angles: FloatArray) -> str:
    return " by ".join(f"{angle:+.1f}°" for angle in np.degrees(angles))
