# SPDX-License-Identifier: GPL-3.0-or-later
"""Trainings of several rows, (tx, N): one for each chain of a transmitter."""

import numpy as np
from scipy import fft

from ..algebra import hermitian, power_of
from ..checks import ComplexArray, FloatArray

_LEAST_DISTINCT = 1e-4  # of a row's energy, that no mix of the earlier rows has
_MAIN_LOBE = 0.3  # of a row's likeness to itself
# A delayed row that is so like a mix of the rows leaves too little to tell an echo from them.
# Two words under covers reach a half, and one row of four equal words 0.56.
_CONFUSABLE, _AMONG_ROWS = 0.53, 0.42
_USUAL_ECHOES = 8  # main lobes


def mix_of(rows: ComplexArray) -> ComplexArray:
    """One row with the band and the envelope of all, at unit mean power. With a chirp's phases,
    neither covers nor a common part cancel."""
    if rows.ndim == 1 or len(rows) == 1:
        return rows.ravel()
    k = np.arange(len(rows))
    mix = np.exp(1j * np.pi * k * (k + len(k) % 2) / len(k)) @ rows
    return mix / np.sqrt(power_of(mix).mean())


def mean_autocorrelation(rows: ComplexArray, size: int) -> ComplexArray:
    """With the negative lags at its end."""
    return fft.ifft(power_of(fft.fft(rows, size)).mean(axis=0)) / rows.shape[1]


def check_distinct(rows: ComplexArray) -> None:
    left = power_of(np.linalg.qr(rows.T, "r").diagonal())
    energy = power_of(rows).sum(axis=1)
    for k in np.flatnonzero(left <= _LEAST_DISTINCT * energy)[:1]:
        what = "a copy or a mix of the rows before it" if energy[k] else "all zeros"
        raise ValueError(
            f"the training's rows cannot be told apart: row {k} is {what}. Give each transmit "
            "chain a row of its own, or leave that one out"
        )


def orthogonal(rows: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Rows of unit mean power with the same span, and the matrix that makes them of these."""
    mixing = np.linalg.inv(np.linalg.cholesky(rows @ hermitian(rows) / rows.shape[1]))
    return mixing @ rows, mixing


def _likeness(rows: ComplexArray, looped: bool) -> FloatArray:
    """By delay: the most that the rows explain of one of them that is so early or late."""
    length, basis = rows.shape[1], orthogonal(rows)[0]
    spectra = fft.fft(basis, length if looped else fft.next_fast_len(2 * length))
    each = [power_of(fft.ifft(spectra * own.conj()) / length).sum(axis=0) for own in spectra]
    most = np.max(each, axis=0)
    return np.maximum(most, np.roll(most[::-1], 1))[:length]


def main_lobe(rows: ComplexArray) -> int:
    """The least delay at which a row is unlike itself; the length if there is none."""
    length = rows.shape[1]
    own = power_of(mean_autocorrelation(rows, fft.next_fast_len(2 * length))[:length])
    return int(np.append(own < _MAIN_LOBE, True).argmax())


def confusable_delay(rows: ComplexArray, looped: bool = False) -> int:
    """The least at which an echo passes for the training on time, as with cyclic shifts or covers
    of one word; or 0."""
    likeness, lobe = _likeness(rows, looped), main_lobe(rows)
    last = len(likeness) - lobe * looped
    least = _CONFUSABLE if len(rows) == 1 else _AMONG_ROWS
    for delay in np.flatnonzero(likeness[lobe:last] > least)[:1] + lobe:
        return int(delay + likeness[delay : delay + 2 * lobe].argmax())
    return rows.shape[1] * looped


def confusion_warning(rows: ComplexArray) -> str | None:
    if len(rows) > 1 and 0 < (delay := confusable_delay(rows)) < _USUAL_ECHOES * main_lobe(rows):
        return (
            f"the sequences resemble each other {delay} sample(s) apart, so an echo that is "
            "about as late cannot be told from another of them"
        )
    return None
