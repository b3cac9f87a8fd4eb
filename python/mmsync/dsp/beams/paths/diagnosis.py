# SPDX-License-Identifier: GPL-3.0-or-later
"""Why a codebook does not explain a sweep: the usual mistakes are tried, one by one."""

from collections.abc import Iterator

import numpy as np

from .array_errors import is_plausible
from .likelihood import Fit, Likelihood, Phases
from .proof import least_proof, proof_of
from .pursuit import Pursuit

_STARTS, _MOST_PATHS = 2, 3  # of each trial
_BETTER = 10.0  # nats by which a mistake must fit better to be named
_UNSTEADY = 4.5  # nats by which gains that vary from frame to frame must fit better
_SUSPECT, _MUCH_LEFT = 0.1, 0.3  # shares of the signal that a fit leaves
_HARMLESS = 0.015  # a fit that leaves less explains the sweep, even if too few values prove it


def unexplained(model: Likelihood, fit: Fit) -> float:
    """The share of the signal that the fit certainly leaves. Unknown noise counts too."""
    noise = model.least_variance * (1 + 3 / np.sqrt(model.freedom(0)))
    signal = max(model.energy / model.y.size - model.least_variance, 1e-300)
    return float(max(fit.variance - noise, 0) / signal)


def _mistakes(model: Likelihood) -> Iterator[tuple[str, Likelihood]]:
    sweep = model.sweep
    if model.phases is not Phases.FREE and sweep.frames > 1:
        yield (
            "the frames are not coherent, so leave out coherent (--coherent)",
            model.under(sweep, Phases.FREE),
        )
    changes = {
        "are each a frame late in their file": lambda beams: np.roll(beams, -sweep.rows, axis=0),
        "are each a frame early in their file": lambda beams: np.roll(beams, sweep.rows, axis=0),
        "are in reverse order": lambda beams: beams[np.argsort(-sweep.order, kind="stable")],
        "need conjugating": np.conj,
    }
    ends = {"combiners": (1, 0)} | (
        {"precoders": (0, 1), "beams at both ends": (1, 1)} if sweep.has_tx else {}
    )
    for mistake, change in changes.items():
        for end, (of_rx, of_tx) in ends.items():
            combiners = change(sweep.combiners) if of_rx else sweep.combiners
            precoders = change(sweep.precoders) if of_tx else sweep.precoders
            if not (
                np.array_equal(combiners, sweep.combiners)
                and np.array_equal(precoders, sweep.precoders)
            ):
                yield (
                    f"the {end} {mistake}",
                    model.under(sweep.with_beams(combiners, precoders), model.phases),
                )
    if sweep.chains > 1:
        reversed_chains = sweep.with_beams(sweep.combiners[..., ::-1], sweep.precoders)
        yield "the chains are in reverse order", model.under(reversed_chains, model.phases)


def likely_mistake(model: Likelihood, fit: Fit, paths: int, least: float = -np.inf) -> str:
    """The one with which so many paths fit clearly better, and better than `least` nats."""

    def nats(trial: Likelihood) -> float:
        try:
            return Pursuit(trial, paths).best(_STARTS).nats
        except ValueError:  # without coherence, there are too few values
            return -np.inf

    own = fit.nats if paths == len(fit.points) else nats(model)
    trials = [(nats(trial), cause) for cause, trial in _mistakes(model)]
    least = max(least, own + _BETTER, max((each for each, _ in trials), default=own) - _BETTER / 2)
    return next((cause for each, cause in trials if each > least), "")  # the simpler come first


def mismatch(model: Likelihood, fit: Fit, with_errors: Fit) -> str:
    """What is wrong with the sweep's description, or nothing."""
    sweep, left = model.sweep, unexplained(model, fit)
    unproven = least_proof(model, fit) < 0 and fit.misfit > _HARMLESS * model.null.misfit
    # Without a transmit array, a path has no departure to gain anything from.
    varies = left > _HARMLESS or fit.variance < 2 * model.least_variance  # or noise may hide it
    lacks_precoders = (
        not sweep.has_tx and sweep.chains > 1 and varies and proof_of(model, fit, 1) < -_UNSTEADY
    )
    loud_rest = model.knows_noise and unexplained(model, with_errors) > _SUSPECT
    if not (unproven or lacks_precoders or loud_rest or not is_plausible(with_errors)):
        return ""
    # One path cannot tell a conjugated precoder from a mirrored departure.
    paths = min(max(len(fit.points), 1 + (sweep.chains > 1)), _MOST_PATHS)
    if cause := likely_mistake(model, fit, paths):
        return f"the beams do not explain this sweep; most likely {cause}"
    if lacks_precoders:
        return (
            "the level changes from frame to frame; if the transmitter sweeps too, give its array "
            "and precoders, and else hold the gain"
        )
    if unproven and not model.knows_noise:
        return (
            "the gains do not prove this path: they may be noise, or the beams or their order wrong"
        )
    if unproven or (model.knows_noise and unexplained(model, with_errors) > _MUCH_LEFT):
        return "the beams do not explain this sweep; check the arrays, the beams and their order"
    return ""
