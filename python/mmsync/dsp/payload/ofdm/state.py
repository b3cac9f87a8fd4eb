# SPDX-License-Identifier: GPL-3.0-or-later
"""What is known of each burst so far. The training's fit gives the start, and each segment adds."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...algebra import diagonal, inverse_root, power_of
from ...batches import PerFrame
from ...checks import ComplexArray, FloatArray, IntArray
from ...correction.cleanup import cleaned, is_needed
from ...history import History
from ..demodulation import Arrivals
from ..equaliser import mmse, product
from .grid import Grid
from .tracking import LEVEL, PHASE, SLOPE, TILT, VALUE, first_filters, likeliest, tilt_of_a_sample

LEAST_NOISE = 1e-11  # of the samples' power; single precision shows no less
MOST_CLOCK_OFFSET = 0.005
_PREFIX_SAMPLES, _MOST_PREFIXES = 512, 16
_DOUBTFUL_SHIFT, _MOST_SHIFT, _TELLING_BLOCKS = 0.1, 4, 3  # the first two in subcarriers
_HARMLESS_CFO = 0.03  # radians over a window, or of the noise's RMS if that is more


@dataclass
class State(PerFrame):
    """Times are in samples from the training's start."""

    start: IntArray
    cleanup: ComplexArray
    scale: FloatArray  # brings the samples to unit power
    window: FloatArray  # the time of the next block's
    anchor: FloatArray  # the time at which `cycles` and `filters` hold
    cycles: FloatArray  # of the carrier
    cfo: FloatArray
    filters: FloatArray  # see tracking.py
    response: ComplexArray  # (frames, subcarriers, chains, streams)
    covariance: ComplexArray  # (frames, subcarriers, chains, chains), of the noise
    weights: ComplexArray  # (frames, subcarriers, streams, chains), of the equaliser
    variance: FloatArray  # (frames, streams, subcarriers), of the error behind it
    promised: FloatArray  # likewise, by the training alone
    pilot_gain: FloatArray  # (frames, streams), over the data's
    level: FloatArray  # (frames, streams): nepers, by which the response has been scaled
    pace: IntArray  # the blocks of the next segment

    def samples(self, history: History, first: IntArray, count: int) -> ComplexArray:
        return _samples(history, self.start, self.cleanup, first, count)

    def cells(self, history: History, grid: Grid, blocks: int) -> ComplexArray:
        """(frames, chains, blocks, subcarriers), from the next block on."""
        first, late = np.divmod(self.window, 1)
        turn = np.exp(-2j * np.pi * (self.cycles + self.cfo * (first - self.anchor)))
        samples = self.samples(history, first.astype(np.int64), grid.span(blocks))
        return grid.cells(samples, blocks, late, self.scale * turn, self.cfo)

    def since(self, grid: Grid) -> FloatArray:
        """Blocks from the anchor to the middle of the next window."""
        return (self.window + (grid.window - 1) / 2 - self.anchor) / grid.period

    def rescale(self, nepers: FloatArray) -> None:
        """Takes each stream's level into the response."""
        gain = np.exp(nepers)
        self.response = self.response * gain[:, None, None]
        self.weights = self.weights / gain[:, None, :, None]
        self.variance, self.promised = (
            v / gain[..., None] ** 2 for v in (self.variance, self.promised)
        )
        self.filters[:, :, LEVEL, VALUE] -= nepers[..., None]
        self.level = self.level + nepers

    def advance(self, grid: Grid, blocks: IntArray) -> None:
        """Past so many blocks, which the filters have read. The CFO and the windows then follow
        what the streams have in common."""
        anchor = self.window + (blocks - 1) * grid.period + (grid.window - 1) / 2
        self.cycles = (self.cycles + self.cfo * (anchor - self.anchor)) % 1
        self.anchor, self.window = anchor, self.window + blocks * grid.period
        led = likeliest(self.filters)
        self.rescale(np.clip(led[:, :, LEVEL, VALUE], -3 - self.level, 10 - self.level))
        common = np.median(led, axis=1) if led.shape[1] > 1 else led[:, 0]
        slope = np.clip(common[:, PHASE, SLOPE], -1, 1)
        self.cfo = self.cfo + slope / (2 * np.pi * grid.period)
        self.filters[:, :, PHASE, SLOPE] -= slope[:, None, None]
        reach = MOST_CLOCK_OFFSET * grid.period * blocks
        later = np.trunc(
            np.clip(np.rint(-common[:, TILT, VALUE] / tilt_of_a_sample(grid)), -reach, reach)
        )
        self.window = self.window + later
        middle = (grid.radians.min() + grid.radians.max()) / 2
        for which, radians in (TILT, tilt_of_a_sample(grid)), (PHASE, middle):
            self.filters[:, :, which, VALUE] += (later * radians)[:, None, None]


def _samples(
    history: History, start: IntArray, cleanup: ComplexArray, first: IntArray, count: int
) -> ComplexArray:
    samples = history.frames(start + first, count)
    if is_needed(cleanup):
        for burst, own, offset in zip(samples, cleanup, first.tolist(), strict=True):
            burst[:] = cleaned(burst, own, offset)
    return samples


def _by_the_prefixes(
    history: History, grid: Grid, arrivals: Arrivals, noise: ComplexArray, blocks: int
) -> tuple[FloatArray, FloatArray]:
    """The CFO's error and that estimate's variance. A prefix comes again one window later."""
    count = min(math.ceil(_PREFIX_SAMPLES / grid.prefix), _MOST_PREFIXES, blocks)
    first = np.full(len(noise), math.ceil(grid.duration))
    samples = _samples(history, arrivals.start, arrivals.cleanup, first, grid.span(count) + 1)
    places = (grid.period * np.arange(count)[:, None] + np.arange(int(grid.prefix))).astype(int)
    white = inverse_root(noise) @ samples
    early, late = white[..., places], white[..., places + grid.window]
    match, energy = (late * early.conj()).sum(axis=(1, 3)), power_of(early) + power_of(late)
    energy = energy.sum(axis=(1, 3)) / 2 + 1e-300
    # The burst may be over, and another have begun.
    along = (match * match[:, :1].conj()).real / energy
    lasts = np.logical_and.accumulate(along >= along[:, :1] / 2, axis=1)
    match, energy = (match * lasts).sum(axis=1), (energy * lasts).sum(axis=1)
    match *= np.exp(-2j * np.pi * arrivals.cfo * grid.window)
    independent = lasts.sum(axis=1) * places.shape[1] * len(grid.places) / grid.size
    alike = np.clip(power_of(match / (energy + 1e-300)) - 2 / independent, 1e-9, 1 - 1e-6)
    turn = 2 * np.pi * grid.window
    return np.angle(match) / turn, (1 - alike) / (2 * independent * alike) / turn**2


def _whole_subcarriers(
    history: History, grid: Grid, state: State, arrivals: Arrivals, blocks: int
) -> FloatArray:
    """The CFO, where the prefixes leave it in doubt by those. The empty subcarriers tell."""
    tried = state.cfo + np.arange(-_MOST_SHIFT, _MOST_SHIFT + 1)[:, None] / grid.size
    nats, variance = -np.square((tried - arrivals.cfo) / arrivals.cfo_std) / 4, state.variance
    for row, cfo in zip(nats, tried, strict=True):
        cells = replace(state, cfo=cfo).cells(history, grid, min(blocks, _TELLING_BLOCKS))
        power = power_of(product(state.weights, cells)).sum(axis=2, dtype=float)
        row += (power / variance / (1 + variance)).sum(axis=(1, 2))
    return np.take_along_axis(tried, nats.argmax(axis=0)[None], axis=0)[0]


def first_state(
    history: History, grid: Grid, arrivals: Arrivals, training: ComplexArray, blocks: int
) -> State:
    """Of bursts with that (tx, N) training, and at most so many blocks."""
    frames, chains, streams = arrivals.response.shape[:3]
    response = grid.gain * np.moveaxis(grid.response(arrivals.response), -1, 1)
    power = power_of(response).sum(axis=-1).mean(axis=(1, 2)) + diagonal(arrivals.covariance).mean(
        1
    )
    scale = 1 / np.sqrt(power + 1e-70)
    noise = arrivals.covariance * scale[:, None, None] ** 2 + LEAST_NOISE * np.eye(chains)
    response *= scale[:, None, None, None]

    links = response.reshape(frames, -1, chains * streams).swapaxes(1, 2)
    window = grid.duration + grid.best_window(links)
    window = np.rint(window) if grid.is_whole else window
    late = window - grid.duration - grid.prefix
    response *= np.exp(1j * np.outer(late, grid.radians))[..., None, None]
    covariance = np.repeat(noise[:, None], len(grid.places), axis=1)
    weights, variance = mmse(response, covariance)

    # A short training leaves a CFO that would blur a long symbol's subcarriers.
    cfo, cfo_var = arrivals.cfo.copy(), 2 * arrivals.cfo_std**2
    least = 1 / (1 / variance).mean(axis=-1)
    harmless = _HARMLESS_CFO**2 * np.minimum(30 * least.min(axis=1), 1)
    blurred = np.flatnonzero(cfo_var * (2 * np.pi * grid.size) ** 2 > 12 * harmless)
    if len(blurred) and grid.prefix >= 1 and blocks:
        error, own = _by_the_prefixes(history, grid, arrivals[blurred], noise[blurred], blocks)
        share = cfo_var[blurred] / (cfo_var[blurred] + own)
        cfo[blurred] += share * error
        cfo_var[blurred] = share * own

    energy = power_of(training)
    centres = energy @ np.arange(training.shape[1]) / energy.sum(axis=1)
    phase_var = least * grid.gain**2 / energy.sum(axis=1)
    phase_var += np.outer(arrivals.cfo_std**2, (2 * np.pi * (centres - centres.mean())) ** 2)
    state = State(
        *(arrivals.start, arrivals.cleanup, scale, window, np.full(frames, centres.mean())),
        *(
            arrivals.cfo * centres.mean() % 1,
            cfo,
            first_filters(grid, np.minimum(phase_var, 1), cfo_var),
        ),
        *(response, covariance, weights, variance, variance.copy()),
        *(np.ones((frames, streams)), np.zeros((frames, streams))),
        np.full(frames, grid.paces(streams)[1]),
    )
    if len(k := np.flatnonzero(arrivals.cfo_std * grid.size > _DOUBTFUL_SHIFT)) and blocks:
        state.cfo[k] = _whole_subcarriers(history, grid, state[k], arrivals[k], blocks)
    return state
