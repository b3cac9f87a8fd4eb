# SPDX-License-Identifier: GPL-3.0-or-later
"""Phase shifters whose columns span given directions as well as they can."""

import numpy as np

from ...algebra import energy_of, hermitian, power_of
from ...checks import ComplexArray
from ..arrays.codebooks import roundings

_PASSES, _SETTLED = 30, 2e-4  # over the columns; a share of the wanted energy
_ROTATIONS = 8  # of a column, within one step of its phases
_INDEPENDENT = 1e-3  # of a column's energy, that must lie outside the others' span
_SPARE_TRIES = 8


def _loadable(rows: ComplexArray, bits: int | None) -> ComplexArray:
    """Candidates for each row, one after the other."""
    if bits is None:
        return np.exp(1j * np.angle(rows)) / np.sqrt(rows.shape[1])
    return roundings(rows, bits, _ROTATIONS).reshape(-1, rows.shape[1])


def _best_column(
    wanted: ComplexArray, others: ComplexArray, now: ComplexArray, bits: int | None
) -> ComplexArray:
    """The one that adds the most of `wanted` to the others' span, among those near `now`."""
    basis = np.linalg.qr(others)[0]
    left = wanted - basis @ (hermitian(basis) @ wanted)

    def best_of(rows: ComplexArray) -> tuple[ComplexArray, float]:
        own = 1 - energy_of(rows.conj() @ basis) if basis.size else np.ones(len(rows))
        added = energy_of(rows.conj() @ left) / np.maximum(own, _INDEPENDENT)
        k = int(np.argmax(added := np.where(own > _INDEPENDENT, added, -1)))
        return rows[k], float(added[k])

    # Least squares: what the others' span holds of a column is free, as the baseband undoes it.
    inside = basis @ (hermitian(basis) @ now)
    towards = left @ (hermitian(left) @ now)
    towards *= energy_of(now - inside) / (np.vdot(now, towards).real + 1e-300)
    strongest = np.linalg.svd(left, full_matrices=False)[0][:, 0]
    column, added = best_of(
        np.vstack([now, _loadable(np.array([towards + inside, strongest]), bits)])
    )
    if added < 0:  # nothing is left to want, but the columns must stay independent
        phases = np.random.default_rng(others.shape[1]).random((_SPARE_TRIES, len(now)))
        column = best_of(_loadable(np.exp(2j * np.pi * phases), bits))[0]
    return column if bits is None else _stepped(column, left, basis, bits)


def _stepped(
    column: ComplexArray, left: ComplexArray, basis: ComplexArray, bits: int
) -> ComplexArray:
    """Rounding misses the best setting of coarse shifters, so single ones are moved by a step."""
    column, both = column.copy(), np.hstack([left, basis]).conj()
    steps = np.exp(2j * np.pi * np.array([0, 1, -1]) / 2**bits)
    for _ in column:
        changes = np.multiply.outer(steps - 1, column[:, None] * both)
        power = power_of(column @ both + changes)
        own = 1 - power[..., left.shape[1] :].sum(axis=-1)
        added = power[..., : left.shape[1]].sum(axis=-1) / np.maximum(own, _INDEPENDENT)
        step, antenna = np.unravel_index(np.argmax(added * (own > _INDEPENDENT)), added.shape)
        if added[step, antenna] <= added[0, 0] * (1 + _SETTLED):
            break
        column[antenna] *= steps[step]
    return column


def shifters_for(
    wanted: ComplexArray, chains: int, bits: int | None, start: ComplexArray | None
) -> ComplexArray:
    """(antennas, chains), for directions (antennas, any) that are scaled by their worth."""
    analog = wanted[:, :0] if start is None else start.copy()
    while analog.shape[1] < chains:
        first = _loadable(wanted.T[[analog.shape[1] % wanted.shape[1]]], bits)[0]
        analog = np.c_[analog, _best_column(wanted, analog, first, bits)]
    caught = 0.0
    for _ in range(_PASSES):
        for k in range(chains):
            analog[:, k] = _best_column(wanted, np.delete(analog, k, axis=1), analog[:, k], bits)
        before, caught = caught, float(power_of(hermitian(np.linalg.qr(analog)[0]) @ wanted).sum())
        if caught < before * (1 + _SETTLED):
            break
    return analog
