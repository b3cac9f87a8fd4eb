# SPDX-License-Identifier: GPL-3.0-or-later
"""From one gain or power reading for each frame to the paths."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...checks import ComplexArray, numeric_array, real_number
from ...notices import warn
from ..paths.likelihood import Likelihood, Phases
from ..paths.pursuit import Pursuit
from ..paths.readings import Readings
from ..paths.result import DELAY_STEP, Paths, Taps, describe, path_count
from ..paths.solution import solve
from .sweep import Sweep

_DB_RANGE = 5, 150  # the least spread and the highest value of readings that could be in dB
_PLAINLY, _IF_WHOLE = 15.0, 3.0  # nats by which they must fit better so; RSSI comes in whole dB


def checked_frames(name: str, values: ArrayLike, shape: str, *ranks: int) -> ComplexArray:
    array = numeric_array(name, values)
    if array.ndim not in ranks or array.size == 0:
        raise ValueError(f"{name} must be ({shape}), but the shape is {array.shape}")
    return array


def by_rows(gains: ComplexArray, rows: int) -> ComplexArray:
    """(frames times rows, chains, taps), from (frames, chains, rows, taps). An axis may be left out
    for one row or one tap."""
    if rows == 1 and gains.ndim < 4:
        return gains.reshape(*gains.shape, *(1,) * (3 - gains.ndim))
    if gains.shape[2:3] != (rows,):
        raise ValueError(
            f"the precoders are for {rows} row(s), so gains must be (frames, chains, {rows}), but "
            f"the shape is {gains.shape}"
        )
    return gains.swapaxes(1, 2).reshape(len(gains) * rows, gains.shape[1], -1)


def _looks_like_decibels(sweep: Sweep, values: ComplexArray, floor: float | None) -> bool:
    """Whether one path explains them better as such."""
    if np.mean(values < 0) > 0.9 or (values.max() == 0 > values.min()):
        return True
    if values.min() >= 0 and not (_DB_RANGE[0] <= np.ptp(values) and values.max() < _DB_RANGE[1]):
        return False
    amplitudes = 10 ** ((values - values.max()).clip(-200) / 20)
    floors = floor, floor and 10 ** ((floor - values.max()) / 20)
    models = (
        Readings(sweep, np.abs(values), None, floors[0]),
        Readings(sweep, amplitudes, None, floors[1]),
    )
    as_given, as_db = (Pursuit(model, 1).best(2).nats for model in models)
    # Densities of the values themselves; a sign is a coin's toss.
    as_db += np.log(amplitudes[models[1].above_the_floor] * np.log(10) / 20).sum()
    as_given -= len(values) * np.log(2) * (values.min() < 0)
    suspect = values.min() < 0 or not (values % 1).any()
    return bool(as_db > as_given + (_IF_WHOLE if suspect else _PLAINLY))


def taps_of(given: ComplexArray, sweep: Sweep, noise_var: float | None) -> tuple[Sweep, Taps]:
    """Both without the frames that were missed."""
    y = by_rows(given, sweep.rows)
    width = y.shape[2]
    if np.isinf(y).any():
        hint = "; are they in dB?" if not np.iscomplexobj(y) and y.min() == -np.inf else ""
        frame = np.argwhere(np.isinf(given))[0, 0]
        raise ValueError(f"frame {frame} of gains holds infinite values{hint}")
    if not (heard := ~np.isnan(y).any(axis=(1, 2))).any():
        raise ValueError("every frame of gains holds NaN")
    if not heard.all():
        sweep, y = sweep.only(heard), y[heard]
    noise_var = None if noise_var is None else real_number("noise_var", noise_var, 0)
    lags = np.arange(width) - (width - 1) // 2
    delays = np.arange(lags[0], lags[-1] + DELAY_STEP / 2, DELAY_STEP)
    taps = Taps(
        sweep.whitening @ y, delays, np.sinc(lags - delays[:, None]), noise_var
    ).compressed()
    return sweep, taps


def model_of(
    gains: ArrayLike,
    beams: tuple[Any, ...],
    noise_var: float | None,
    coherent: bool,
    floor: float | None,
) -> tuple[Likelihood, Taps]:
    """See `find_paths`. `beams` are the arrays and codebooks, as `Sweep` takes them."""
    given = checked_frames("gains", gains, "frames, chains", 1, 2, 3, 4)
    sweep = Sweep(len(given), (*given.shape, 1)[1], *beams)
    sweep, taps = taps_of(given, sweep, noise_var)
    y = by_rows(given, sweep.rows)
    y, noise_var = y[~np.isnan(y).any(axis=(1, 2))], taps.noise_var
    if y[0].size > 1 or coherent or y.imag.any():
        if floor is not None:
            raise ValueError(
                "floor is for power readings: one real value a frame, and not coherent"
            )
        return Likelihood(
            sweep, taps.values, noise_var, Phases.KNOWN if coherent else Phases.FREE
        ), taps
    values = y.real.ravel().astype(float)
    if floor is not None and not np.isfinite(floor):
        raise ValueError(f"floor must be a finite amplitude, not {floor}")
    if (floor or 0) < 0 or (not np.iscomplexobj(y) and _looks_like_decibels(sweep, values, floor)):
        raise ValueError(
            "these values look like dB, but gains and floor are amplitudes: give 10 ** (dB / 20)"
        )
    return Readings(sweep, np.abs(values), noise_var, floor), taps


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
    floor: float | None = None,
) -> Paths:
    """The paths behind gains (frames, chains), not whitened, where frame m hears W_m^H H f_m.

    A third axis holds taps, centred as in `Estimate.response`. NaN is a missed frame. For power
    readings, give their square roots on one chain; `floor` is then the least that can be read.
    With precoders (frames, antennas, tx), the gains have an axis for those before the taps'.
    noise_var: a gain's, behind a unit-norm beam; else it is estimated. coherent: the frames share
    their phase. paths: a count, or as many as stand out of the noise.
    """
    model, taps = model_of(gains, (rx, tx, combiners, precoders), noise_var, coherent, floor)
    found = describe(model, solve(model, path_count(paths)), taps)
    warn(*found._notices, *found._ambiguities)
    return found
