# SPDX-License-Identifier: GPL-3.0-or-later
"""The linear part of the model: taps with a Gaussian prior, beside tones and outliers with none."""

from dataclasses import replace

import numpy as np

from ..algebra import diagonal, energy_of, hermitian, inner
from ..checks import ComplexArray, FloatArray, IntArray
from .channel import Terms
from .priors.prior import Prior
from .terms.interference import MOST_TONES, Interference, waves

_RIDGE = 1e-9  # of a column's energy, so that one that the taps can imitate gets no gain


class Posterior:
    """Splits derotated rows (frames, chains, rows) into their posterior mean and the rest.

    `signature` is (frames, chains, 1): the main beam's gain on each chain, at unit whitened norm.
    `combiner` is (frames, 1, chains), and takes that beam out of the chains.
    """

    def __init__(
        self,
        prior: Prior,
        terms: Terms,
        turn: ComplexArray,
        signature: ComplexArray,
        combiner: ComplexArray,
    ) -> None:
        self._prior, self._terms, self._turn, self._beam = prior, terms, turn, (signature, combiner)
        self._shares, chains = prior.shares(terms.profile, terms.levels), signature.shape[1]
        if chains == 1:
            self._shares[:, 1] = self._shares[:, 0]
        self.widest = np.maximum(self._shares[:, 0], self._shares[:, 1])
        main, beside = self._ranks = self._shares.sum(axis=-1).T
        self.rank = (main + (chains - 1) * beside) / chains
        self._with_columns = terms.interference.has_columns.nonzero()[0]
        if len(self._with_columns):
            self._plan_columns(self._with_columns)

    def _plan_columns(self, k: IntArray) -> None:
        """The tones' columns come first, and then one for each outlier. Unused ones are zero."""
        found, prior, rows = self._terms.interference, self._prior, self._turn.shape[1]
        count = self._tones = MOST_TONES - np.isnan(found.tones[k]).all(0)[::-1].cumprod().sum()
        frames, places = found.outliers[k].nonzero()
        order = count + np.arange(len(frames)) - frames.searchsorted(frames)
        self._outliers, width = (frames, order, places), order.max(initial=count - 1) + 1
        back = self._turn[k].conj()
        self._columns = columns = np.zeros((len(k), width, rows), complex)
        columns[:, :count] = waves(found.tones[k, :count], rows, prior.rows.start) * back[:, None]
        columns[self._outliers] = back[frames, places]
        tones = prior.in_span(columns[:, :count])
        self._spanned = np.zeros((len(k), width, tones.shape[-1]), complex)
        self._spanned[:, :count] = tones
        self._spanned[frames, order] = prior.singles_in_span(places) * back[frames, places, None]
        self._seen, own, self._imitated = prior.overlap_factors(
            self._spanned, self._terms.profile[k], self.widest[k]
        )
        # The outliers' columns are orthonormal among themselves.
        products = np.zeros((len(k), width, width), complex)
        products[frames, order, order] = 1
        if count:
            products[:, :count] = inner(columns[:, :count], columns)
            products[:, count:, :count] = hermitian(products[:, :count, count:])
        np.einsum("fii->fi", products)[:] = diagonal(products) * (1 + _RIDGE) + 1e-150
        self._inverse = np.linalg.inv(products - inner(own, self._imitated))

    def _split(
        self, x: ComplexArray, spanned: ComplexArray
    ) -> tuple[ComplexArray, ComplexArray, ComplexArray | None]:
        """Takes the columns out of x. Returns its coordinates, its signal and their gains."""
        gains = None
        if len(k := self._with_columns):
            taken = inner(self._seen(spanned[k]), self._imitated)
            gains = (inner(x[k], self._columns) - taken) @ self._inverse
            x[k] -= gains @ self._columns
            if spanned is not x:
                spanned[k] -= gains @ self._spanned
        coordinates, signal = self._prior.shrink(
            spanned, self._terms.profile, self._shares, self._beam
        )
        return coordinates, self._prior.from_span(signal), gains

    def of(self, rows: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """Their coordinates, and what is left of them."""
        rows = rows.copy() if len(self._with_columns) else rows
        coordinates, signal, _ = self._split(rows, self._prior.in_span(rows))
        return coordinates, np.subtract(rows, signal, out=signal)

    def of_the_frames(
        self, x: ComplexArray, spanned: ComplexArray
    ) -> tuple[ComplexArray, ComplexArray, Interference]:
        """Coordinates and signal. What x still holds of the interference moves there."""
        coordinates, signal, gains = self._split(x, spanned)
        found = self._terms.interference
        if gains is not None:
            k, (frames, columns, places) = self._with_columns, self._outliers
            found = replace(found, tone_gains=found.tone_gains.copy(), clicks=found.clicks.copy())
            found.tone_gains[k, :, : self._tones] += gains[..., : self._tones]
            found.clicks[k[frames], :, places] += gains[frames, :, columns]
        return coordinates, signal, found

    @staticmethod
    def scatter_of(
        residual: ComplexArray, whole: bool, floor: FloatArray
    ) -> tuple[FloatArray, ComplexArray]:
        """Each chain's energy, and their `whole` scatter or else an empty one."""
        left = energy_of(residual) + floor
        if not whole:
            return left, np.zeros((len(left), 0, 0), complex)
        scatter = inner(residual, residual)
        np.einsum("fii->fi", scatter)[:] = left
        return left, scatter

    def evened_out(
        self, residual: ComplexArray, whole: bool, floor: FloatArray
    ) -> tuple[FloatArray, ComplexArray, FloatArray]:
        """Likewise, as if the fit had taken `rank` from every beam; the main one has lost more.
        Also the main beam's own energy."""
        left, scatter = self.scatter_of(residual, whole, floor)
        (signature, combiner), (main, beside) = self._beam, residual.shape[-1] - self._ranks
        if whole:
            heard = inner(combiner, scatter)
            in_beam = inner(heard, combiner).real
        else:
            in_beam = energy_of(along := combiner @ residual)[..., None]
            heard = inner(along, residual)
        # The main beam's amplitude is raised by so much, and then all are scaled.
        more = (np.sqrt(beside / main) - 1)[:, None, None]
        scale = (residual.shape[-1] - self.rank)[:, None] / beside[:, None]
        partner = more * heard + more**2 / 2 * in_beam * hermitian(signature)
        left = np.maximum(left + 2 * (signature[..., 0] * partner[:, 0]).real, floor) * scale
        if whole:
            change = signature * partner
            scatter += change + hermitian(change)
            scatter *= scale[..., None]
            np.einsum("fii->fi", scatter)[:] = left
        return left, scatter, (np.abs(in_beam[:, 0]) + floor)[:, 0] * scale[:, 0] * beside / main
