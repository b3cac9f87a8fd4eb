# SPDX-License-Identifier: GPL-3.0-or-later
"""From a sweep's gains to its paths, its channel and the best beams."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import energy_of
from ..checks import BoolArray, ComplexArray, FloatArray, numeric_array, real_number, whole_number
from ..notices import warn
from .ambiguity import ambiguous_direction
from .array import Array
from .codebooks import best_beams
from .likelihood import Fit, Likelihood, Phases
from .pursuit import MOST_PATHS, Pursuit
from .sweep import Sweep

DELAY_STEP = 1 / 32  # samples
_MOST_COMPONENTS = 8  # of the taps, which paths of so many different delays fill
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
    _taps: ComplexArray = field(default=None, repr=False)  # (any, rx, tx antennas)
    _notices: tuple[str, ...] = field(default=(), repr=False)

    def __len__(self) -> int:
        return len(self.gain)

    def quantised(self, phase_bits: int) -> tuple[ComplexArray, ComplexArray]:
        """The best combiner and precoder for phase shifters of so many bits."""
        if not len(self):
            raise ValueError("no path was found, so there are no beams")
        return best_beams(self._taps, whole_number("phase_bits", phase_bits, 1, 16))


class Taps(NamedTuple):
    """A sweep's whitened gains, and what a path of unit gain and each delay puts in their taps."""

    values: ComplexArray  # (frames, chains, taps)
    delays: FloatArray
    shapes: ComplexArray  # (delays, taps)
    noise_var: float | None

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


def describe(model: Likelihood, fit: Fit, taps: Taps) -> Paths:
    sweep, count = model.sweep, len(fit.points)
    covariance = model.covariance(fit) if count else np.empty((0, *2 * sweep.free.shape))
    matched = fit.gains @ taps.shapes.conj().T
    best = np.abs(matched).argmax(axis=1)
    gain = matched[np.arange(count), best] / (energy_of(taps.shapes)[best] + 1e-300)
    order = np.argsort(-np.abs(gain))
    values: dict[str, Any] = {"delay": taps.delays[best][order] if len(taps.delays) > 1 else None}
    ambiguous, notices, responses, turns = np.zeros(count, bool), [], [], []
    slices = sweep.sides(np.arange(len(sweep.free)))
    for side, array in enumerate((sweep.rx, sweep.tx)):
        points, block = fit.points[:, slices[side]], covariance[:, slices[side]][..., slices[side]]
        angles, std = _angles(array, points, block)
        responses.append(array._manifold.response(points))
        turns.append(
            np.exp(1j * np.angle((array.steering(*angles.T).conj() * responses[-1]).sum(axis=0)))
        )
        for k, kind in enumerate(
            ("", "_elevation")[: angles.shape[1] * (not side or sweep.has_tx)]
        ):
            values |= {
                _SIDES[side] + kind: angles[order, k],
                f"{_SIDES[side]}{kind}_std": std[order, k],
            }
        for place, path in enumerate(order.tolist()) if array.size > 1 else ():
            other = ambiguous_direction(
                model, fit, path, side, np.sqrt(np.abs(np.diag(block[path])))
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
    matrices = (responses[0] * fit.gains.T[:, None]) @ responses[1].conj().T
    if count:
        values["combiner"], values["precoder"] = best_beams(matrices)
    return Paths(
        gain=(gain * turns[0] * turns[1].conj())[order],
        ambiguous=ambiguous,
        channel=(responses[0] * gain) @ responses[1].conj().T,
        noise_var=fit.variance,
        _taps=matrices,
        _notices=tuple(notices),
        **values,
    )


def _degrees(angles: FloatArray) -> str:
    return " by ".join(f"{angle:+.1f}°" for angle in np.degrees(angles))


def checked_frames(name: str, values: ArrayLike, shape: str, *ranks: int) -> ComplexArray:
    array = numeric_array(name, values)
    if array.ndim not in ranks or array.size == 0:
        raise ValueError(f"{name} must be ({shape}), but the shape is {array.shape}")
    if not (finite := np.isfinite(array).reshape(len(array), -1).all(axis=1)).all():
        raise ValueError(f"frame {finite.argmin()} of {name} holds NaN or infinite values")
    return array.astype(complex)


def find_paths(
    gains: ArrayLike,
    *,
    rx: Any,
    tx: Any = None,
    combiners: ArrayLike | None = None,
    precoders: ArrayLike | None = None,
    noise_var: float | None = None,
    coherent: bool = False,
    paths: int | str = "auto",
) -> Paths:
    """The paths behind gains (frames, chains), not whitened, where frame m hears W_m^H H f_m.

    A third axis holds taps, centred as in `Estimate.response`. For power readings, give their
    square roots on one chain. noise_var: a gain's, behind a unit-norm beam; else it is estimated.
    coherent: the frames share their phase. paths: a count, or as many as stand out of the noise.
    """
    y = checked_frames("gains", gains, "frames, chains", 2, 3)
    y = y if y.ndim == 3 else y[..., None]
    sweep, width = Sweep(len(y), y.shape[1], rx, tx, combiners, precoders), y.shape[2]
    if noise_var is not None:
        noise_var = real_number("noise_var", noise_var, 0)
    lags = np.arange(width) - (width - 1) // 2
    delays = np.arange(lags[0], lags[-1] + DELAY_STEP / 2, DELAY_STEP)
    taps = Taps(
        sweep.whitening @ y, delays, np.sinc(lags - delays[:, None]), noise_var
    ).compressed()
    model = Likelihood(sweep, taps.values, noise_var, Phases.KNOWN if coherent else Phases.FREE)
    pursuit = Pursuit(model, path_count(paths))
    found = describe(model, fit := pursuit.best(), taps)
    if paths == "auto" and pursuit.is_unproven(fit):
        warn(
            "so few gains cannot tell a path from noise; give noise_var, or paths=1 if one is there"
        )
    warn(*found._notices)
    return found
