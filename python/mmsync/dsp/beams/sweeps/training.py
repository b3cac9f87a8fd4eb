# SPDX-License-Identifier: GPL-3.0-or-later
"""From a sweep's frames to its paths and its CFO."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...algebra import energy_of, wrap_cfo
from ...checks import ComplexArray, FloatArray, real_number
from ...notices import warn
from ...settings import CfoRange
from ...training.names import Training, unit_rows
from ..paths.likelihood import Fit, Likelihood, Phases
from ..paths.pursuit import MOST_STARTS, Pursuit
from ..paths.result import Paths, describe, path_count
from ..paths.solution import Solution, solve
from .gains import checked_frames
from .measurement import Measured, measure
from .sweep import Sweep, rows_of
from .timing import lateness, retimed

_ROUGH_RETIMINGS, _MOST_RETIMINGS = 2, 5
_UNWRAPS = 4.0  # deviations of the frames' own CFO within half a turn of the step between frames


class Heard(NamedTuple):
    """A sweep's frames, on the way to its paths."""

    white: ComplexArray  # (frames, chains, N)
    near: float | None  # see `measure`
    seen: Measured
    model: Likelihood


class Listener(NamedTuple):
    sweep: Sweep
    training: ComplexArray
    cfos: CfoRange
    coherent: bool

    def hear(self, white: ComplexArray, near: float | None) -> Heard:
        seen = measure(white, self.training, self.cfos, near)
        stepped = Phases.STEPPED if self.sweep.periods > 1 else Phases.KNOWN
        phases = stepped if self.coherent else Phases.FREE
        model = Likelihood(self.sweep, seen.taps.values, seen.taps.noise_var, phases)
        return Heard(white, near, seen, model)

    def paths(
        self, heard: Heard, count: int | None, period: float | None, begun: Pursuit | None = None
    ) -> tuple[Paths, Heard]:
        """And the frames that they were fitted to, which are in time with each other."""
        white, late, pursuit = heard.white, 0.0, begun or Pursuit(heard.model, count)
        for done in range(_MOST_RETIMINGS):
            against = partial(lateness, heard.white, heard.model, heard.seen.cfo)
            # False paths make the search long, so its first start is looked at too.
            found = (against(pursuit.best(starts)) for starts in (1, MOST_STARTS))
            if (more := next((each for each in found if each is not None), None)) is None:
                break
            # They also hide much of a large error, which the strongest path alone does not.
            if done < _ROUGH_RETIMINGS and (rough := against(pursuit.strongest())) is not None:
                more = rough
            heard = self.hear(retimed(white, late := late + more, heard.seen.cfo), heard.near)
            pursuit = Pursuit(heard.model, count)
        solution = solve(heard.model, count, pursuit)
        return _report(heard.model, solution, heard.seen, period), heard


def _joined_cfo(model: Likelihood, fit: Fit, seen: Measured, period: float) -> tuple[float, float]:
    """From the step between frames, if the frames' own CFO tells its whole turns."""
    if not 0 < 2 * _UNWRAPS * np.sqrt(seen.cfo_var) * period < 1:
        return seen.cfo, seen.cfo_var
    power: FloatArray = energy_of(fit.signal.reshape(len(fit.signal), -1))
    spread = power @ (model.order - np.average(model.order, weights=power)) ** 2
    step = fit.step + (0 if fit.doppler is None else fit.doppler[energy_of(fit.gains).argmax()])
    cfo = seen.cfo + wrap_cfo(np.array(step / (2 * np.pi) - seen.cfo * period)) / period
    return float(cfo), fit.variance / (2 * spread * (2 * np.pi * period) ** 2)


def _report(model: Likelihood, solution: Solution, seen: Measured, period: float | None) -> Paths:
    found, cfo, cfo_var = describe(model, solution, seen.taps), seen.cfo, seen.cfo_var
    if period and len(found) and model.phases is Phases.STEPPED and not solution.doubt:
        cfo, cfo_var = _joined_cfo(model, solution.best, seen, period)
    unit = seen.taps.unit
    return replace(
        found,
        cfo=cfo,
        cfo_std=float(np.sqrt(cfo_var)),
        noise_var=found.noise_var / unit**2,
        flags=found.flags + ["distorted"] * bool(len(found) and seen.doubt and not solution.doubt),
        _taps=found._taps / unit if len(found) else None,
        _notices=(*filter(None, [seen.doubt]), *found._notices),
    )


def sweep_training(training: Training, rows: int) -> ComplexArray:
    """(rows, N)."""
    t = np.atleast_2d(unit_rows(training))
    if t.shape[1] < 8:
        raise ValueError(f"beam training needs a training of at least 8 samples, not {t.shape[1]}")
    if len(t) != rows:
        raise ValueError(
            f"a training of {len(t)} row(s) needs as many precoders in each frame, as (frames, "
            f"antennas, {len(t)}); this sweep has {rows}"
        )
    return t


def train_beams(
    r: ArrayLike,
    training: Training,
    *,
    rx: Any,
    tx: Any = None,
    combiners: ArrayLike | None = None,
    precoders: ArrayLike | None = None,
    coherent: bool = False,
    paths: int | str = "auto",
    max_cfo: float = 0.5,
    center_cfo: float = 0.0,
    period: float | None = None,
) -> Paths:
    """`find_paths` for the frames of one sweep, (frames, chains, N), with the CFO that they share.

    coherent: the frames are evenly spaced, and the oscillators run on between them. Their `period`
    in samples then also sharpens the CFO.
    """
    cfos = CfoRange.among(locals())
    t = sweep_training(training, 1 if precoders is None else rows_of(precoders))
    length = t.shape[1]
    frames = checked_frames("r", r, f"frames, chains, {length}", 3)
    if frames.shape[2] != length:
        raise ValueError(
            f"r must be (frames, chains, {length}) to match the training, but the shape is "
            f"{frames.shape}"
        )
    if not (finite := np.isfinite(frames).all(axis=(1, 2))).all():
        raise ValueError(f"frame {finite.argmin()} of r holds NaN or infinite values")
    period = None if period is None else real_number("period", period, length)
    sweep = Sweep(len(frames), frames.shape[1], rx, tx, combiners, precoders)
    listener = Listener(sweep, t, cfos, coherent)
    heard = listener.hear(sweep.whitened(frames.astype(complex)), None)
    found, _ = listener.paths(heard, path_count(paths), period)
    warn(*found._notices, *found._ambiguities)
    return found
