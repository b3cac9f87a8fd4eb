# SPDX-License-Identifier: GPL-3.0-or-later
"""The beams of a sweep, and beams for phase shifters of a few bits."""

from typing import Any

import numpy as np

from ...algebra import energy_of, hermitian
from ...checks import ComplexArray, numeric_array, one_of, whole_number
from .array import Array, as_array

MOST_FRAMES = 2**16
_MOST_WEIGHTS = 2**26
_WORST_CONDITION = 1e3  # of a drawn combiner
_ROTATIONS = 16  # of a beam, within one phase step
_MOST_ROUNDS = 50


def quantise(beams: ComplexArray, bits: int) -> ComplexArray:
    """Along the last axis: unit norm, one magnitude, and phases on the shifters' steps."""
    step = 2 * np.pi / 2 ** whole_number("the phase bits", bits, 1, 16)
    return np.exp(1j * step * np.round(np.angle(beams) / step)) / np.sqrt(beams.shape[-1])


def roundings(beams: ComplexArray, bits: int, count: int) -> ComplexArray:
    """(count, ...): the beams quantised after so many turns within one step of their phases."""
    turns = np.exp(2j * np.pi * np.arange(count) / (count * 2**bits))
    return quantise(np.multiply.outer(turns, beams), bits)


def dft_beams(array: Array) -> ComplexArray:
    """(beams, antennas). Those of a line or a panel are orthogonal."""
    rows = 1 if array.positions is None else len(np.unique(array.positions[:, 2]))
    rows = rows if array.size % rows == 0 else 1
    sides = (
        np.fft.fftshift(np.fft.ifft(np.eye(n), norm="ortho"), 0) for n in (rows, array.size // rows)
    )
    return np.kron(*sides)


def random_beams(rng: np.random.Generator, bits: int, *shape: int) -> ComplexArray:
    """(frames, chains, antennas)."""
    whole_number("frames times chains times antennas", int(np.prod(shape)), 1, _MOST_WEIGHTS)
    beams, singular = np.empty(shape, complex), np.ones(shape[0], bool)
    while singular.any():  # coarse phases on few antennas can make two beams the same
        beams[singular] = quantise(np.exp(2j * np.pi * rng.random(beams[singular].shape)), bits)
        singular = np.linalg.cond(beams) > _WORST_CONDITION
    return beams


def _in_groups(array: Array, groups: int, chains: int) -> ComplexArray:
    """Its DFT beams as (groups, antennas, chains)."""
    beams = dft_beams(array)[np.arange(groups * chains) % array.size]
    return beams.reshape(groups, chains, -1).swapaxes(1, 2)


def make_codebooks(
    rx: Any,
    tx: Any = None,
    *,
    chains: int = 1,
    frames: int | None = None,
    kind: str = "random",
    phase_bits: int = 2,
    seed: int = 0,
    tx_chains: int = 1,
) -> tuple[ComplexArray, ComplexArray | None]:
    """A sweep's combiners (frames, antennas, chains), and its precoders (frames, antennas) or None.

    kind: "random" phases; or "dft", every pair of beams, with the receiver's changing fastest.
    With several `tx_chains`, the precoders are (frames, antennas, tx_chains).
    """
    rx, tx = as_array(rx), None if tx is None else as_array(tx)
    chains = whole_number("chains", chains, 1, rx.size)
    rows = whole_number("tx_chains", tx_chains, 1, tx.size if tx else 1)
    columns = slice(None) if rows > 1 else 0
    if one_of("kind", kind, "random", "dft") == "random":
        frames = whole_number("frames", frames, 1, MOST_FRAMES)
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        combiners = random_beams(rng, phase_bits, frames, chains, rx.size).swapaxes(1, 2)
        return combiners, tx and random_beams(rng, phase_bits, frames, rows, tx.size).swapaxes(
            1, 2
        )[..., columns]
    groups, sent = -(-rx.size // chains), -(-tx.size // rows) if tx else 1
    if frames not in (None, groups * sent):
        raise ValueError(f"a DFT sweep of these arrays has {groups * sent} frames, not {frames}")
    whole_number(
        "frames times chains times antennas", groups * sent * chains * rx.size, 1, _MOST_WEIGHTS
    )
    combiners = np.tile(_in_groups(rx, groups, chains), (sent, 1, 1))
    return combiners, tx and _in_groups(tx, sent, rows).repeat(groups, axis=0)[..., columns]


def best_beams(taps: ComplexArray, bits: int | None = None) -> tuple[ComplexArray, ComplexArray]:
    """The combiner and precoder that catch the most of a channel (taps, rx, tx antennas)."""

    def best(heard: ComplexArray) -> ComplexArray:
        """For the rows of (count, antennas), the beam with the largest products."""
        beam = np.linalg.svd(heard, full_matrices=False)[2][0]
        if bits is None:
            return beam
        rounded = roundings(beam, bits, _ROTATIONS)
        return rounded[energy_of(rounded.conj() @ heard.T).argmax()]

    precoder, caught = best(taps.reshape(-1, taps.shape[2]).conj()), 0.0
    for _ in range(_MOST_ROUNDS):
        combiner = best(taps @ precoder)
        precoder = best(combiner @ taps.conj())
        before, caught = caught, float(energy_of(taps @ precoder @ combiner.conj()))
        if caught <= before * (1 + 1e-6):
            break
    return combiner, precoder


def _offered(name: str, beams: Any, antennas: int) -> ComplexArray:
    """(beams, antennas, chains)."""
    given = numeric_array(name, beams).astype(complex)
    if given.ndim not in (2, 3) or given.shape[1] != antennas or not given.size:
        raise ValueError(
            f"{name} must be (beams, {antennas} antennas), but the shape is {given.shape}"
        )
    if not np.isfinite(given).all():
        raise ValueError(f"{name} hold NaN or infinite values")
    return given.reshape(len(given), antennas, -1)


def best_choice(
    taps: ComplexArray, combiners: Any, precoders: Any
) -> tuple[int | None, int | None]:
    """The indices of those that catch the most of a channel (taps, rx, tx antennas).

    A combiner's scale changes the noise too, and so does not count. A precoder's does.
    """
    if combiners is None and precoders is None:
        raise ValueError("give the combiners or the precoders to choose from")
    heard = taps[None]  # (combiners, taps and chains, rx antennas or 1, tx antennas)
    if combiners is not None:
        w = _offered("the combiners to choose from", combiners, taps.shape[1])
        w = w / (np.linalg.norm(w, axis=1, keepdims=True) + 1e-300)
        heard = (hermitian(w)[:, None] @ taps).reshape(len(w), -1, 1, taps.shape[2])
    if precoders is None:
        return int(np.linalg.norm(heard[:, :, 0], 2, axis=(1, 2)).argmax()), None
    f = _offered("the precoders to choose from", precoders, taps.shape[2])[..., 0]
    caught = np.array(
        [np.linalg.norm(np.moveaxis(each @ f.T, 2, 0), 2, axis=(1, 2)) for each in heard]
    )
    row, column = divmod(int(caught.argmax()), len(f))
    return None if combiners is None else row, column
