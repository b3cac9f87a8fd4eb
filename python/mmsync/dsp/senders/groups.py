# SPDX-License-Identifier: GPL-3.0-or-later
"""Senders whose trainings are so alike that a fit to one would take the others' signals too."""

from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.sparse.csgraph import connected_components

from ..algebra import energy_of, hermitian, phasors, power_of
from ..checks import MAX_ROWS, ComplexArray, FloatArray
from ..estimation.terms.noise import FAULT_CHANCE, TERM_CHANCE, by_chance
from .sender import Sender

_ALIKE = 0.3  # of one's energy, that another takes at a delay and a CFO that its fit may have
_CFOS = np.array([-1, -0.5, 0, 0.5, 1])  # cycles over the training
_LARGEST = 8
_APART = 0.5  # cycles over the training: the RMS of a member's own CFO, before it is seen
_MOST_ROUNDS, _SETTLED = 8, 0.1  # nats that a round may still gain
_RESIDUE = 3e-3  # of the others' signal; a real radio's own errors put as much into any row


class Share(NamedTuple):
    """One sender's, of a joint fit."""

    sender: Sender
    signal: ComplexArray  # centred on the frame
    cfo: float
    cfo_var: float
    columns: float


def _likeness(rows: ComplexArray) -> FloatArray:
    length = rows.shape[1]
    size, lags = fft.next_fast_len(2 * length), np.arange(-(length // 8), length // 8 + 1)
    turned = fft.fft(rows[:, None] * phasors(_CFOS / length, length), size)
    each = (fft.ifft(turned * own.conj())[..., lags] for own in fft.fft(rows, size))
    return np.array([power_of(products).max(axis=(1, 2)) for products in each]) / length**2


class Group:
    """Its bursts are tried as one frame with a row for each member."""

    def __init__(self, members: list[Sender]) -> None:
        self.members, rows = members, np.array([each.training for each in members])
        self.together = members[0].with_training(rows)
        self._distinct = 1 / np.linalg.inv(rows @ hermitian(rows) / rows.shape[1]).diagonal().real

    def fit(self, frame: ComplexArray, cfo: float) -> list[Share]:
        """Of the members that it holds. They share a CFO, unless their own fit clearly better.
        Then what those add to the frame is taken out of it, and it is fitted again."""
        together, length = self.together, frame.shape[1]
        offsets, evened, time = np.zeros(len(self.members)), frame, np.arange(length) - length / 2
        for turn in range(_MOST_ROUNDS):
            signals, channel = together.fit_rows(evened, cfo)
            more, cfo = (signals.shape[-1] - length) // 2, float(channel.cfo[0])
            inside = signals[..., more : more + length]
            slopes = 2j * np.pi * time * inside * channel.turn.conj()
            weighted = (slopes / channel.noise_var.T).reshape(len(slopes), -1).conj()
            information = (
                weighted @ together.unfitted(slopes, channel).reshape(len(slopes), -1).T
            ).real
            covariance = np.linalg.inv(
                2 * information + np.eye(len(slopes)) * (length / _APART) ** 2
            )
            score = 2 * (weighted @ channel.residual.ravel()).real
            gain = score @ covariance @ score / 2
            if gain < (_SETTLED if turn else by_chance(len(slopes) / 2, FAULT_CHANCE)):
                break
            offsets += covariance @ score
            turned = np.exp(2j * np.pi * np.outer(offsets, time))[:, None]
            evened = frame - (inside * (turned - 1)).sum(axis=0)
        signals *= phasors(offsets, signals.shape[-1], -more - length // 2)[:, None]
        variances = covariance.diagonal() if turn else channel.cfo_var.repeat(len(offsets))

        nats, columns = (
            (energy_of(signals) / channel.noise_var).sum(axis=1),
            channel.rank[0] / len(signals),
        )
        least = max(by_chance(round(len(frame) * columns) + 1, TERM_CHANCE), _RESIDUE * nats.sum())
        return [
            Share(self.members[k], signals[k], cfo + offsets[k], variances[k], columns)
            for k in np.flatnonzero(nats * self._distinct > least)
        ]


def groups_of(senders: list[Sender]) -> list[Group]:
    plain = sorted((each for each in senders if each.training.ndim == 1), key=lambda s: s.length)
    groups = []
    for equally_long in (list(run) for _, run in groupby(plain, lambda each: each.length)):
        if not 1 < len(equally_long) <= MAX_ROWS:
            continue
        are_alike = _likeness(np.array([each.training for each in equally_long])) > _ALIKE
        count, labels = connected_components(are_alike, directed=False)
        for label in range(count):
            members = [each for each, own in zip(equally_long, labels, strict=True) if own == label]
            if 1 < len({each.name for each in members}) == len(members) <= _LARGEST:
                with suppress(ValueError):  # they are too short, or one is a mix of the others
                    groups.append(Group(members))
    return groups
