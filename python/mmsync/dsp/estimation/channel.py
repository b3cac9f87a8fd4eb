# SPDX-License-Identifier: GPL-3.0-or-later
"""What the fit returns: all that is known of a batch of frames."""

from dataclasses import dataclass

import numpy as np

from ..algebra import hermitian, phasors
from ..batches import PerFrame
from ..checks import BoolArray, ComplexArray, FloatArray, IntArray
from .priors.prior import Prior
from .terms.colour import Colour
from .terms.interference import Interference
from .terms.noise import Noise, correlation_of

_LEAST_HEARD = 1e-2  # of the power that the taps take from their best coordinate


@dataclass
class Terms(PerFrame):
    """All of the model but the taps, which follow from it in closed form."""

    cfo: FloatArray
    profile: IntArray  # of the prior
    levels: IntArray  # (frames, 2), likewise
    reference: ComplexArray  # (frames, rows): the main beam is the one that hears this best
    noise: Noise
    colour: Colour
    interference: Interference
    phase_noise: FloatArray  # radians RMS a sample
    phase_nats: FloatArray  # (frames, LEVELS): what the frame by itself says of that
    track: FloatArray  # (frames, rows): its radians at each sample


@dataclass
class Channel(PerFrame):
    """The signals are without the CFO, the phase noise and the interference."""

    terms: Terms
    cfo_var: FloatArray  # from the thermal noise
    is_settled: BoolArray  # its last step was short enough to end the fit
    slope_kept: FloatArray  # the share of a CFO's effect that the taps cannot imitate
    turn: ComplexArray  # (frames, rows): what the CFO and the phase noise multiply the signal by
    signal: ComplexArray  # (frames, chains, rows), with what the training's neighbours left
    residual: ComplexArray  # likewise
    coordinates: ComplexArray  # (frames, chains, size): the posterior mean, in the profile's basis
    drift: ComplexArray  # their change with the true CFO, but for a turn of them all
    variance: FloatArray  # (frames, size): their posterior variance, over the noise's
    rank: FloatArray  # a chain's degrees of freedom that they take
    energy: FloatArray  # (frames, chains), of the signal and the residual together
    left: FloatArray  # (frames, chains): the residual's energy
    scatter: ComplexArray  # (frames, chains, chains) of the residual; empty if it is not needed
    freedom: FloatArray  # of each chain's residual

    @property
    def cfo(self) -> FloatArray:
        return self.terms.cfo

    @property
    def noise_var(self) -> FloatArray:
        """(frames, chains)."""
        return self.left / self.freedom[:, None]

    def prediction_error(self, length: int, chains: IntArray) -> FloatArray:
        """Akaike's on those chains, by which two fits of frames of that length compare."""
        logs = np.log(self.left[:, chains]).sum(axis=1)
        if self.scatter.size and self.freedom.min() > 2 * len(chains):
            logs += np.linalg.slogdet(correlation_of(self.scatter[:, chains][:, :, chains]))[1]
        return np.exp(logs / len(chains)) / self.freedom * (2 - self.freedom / length)

    def is_papers(self, prior: Prior) -> BoolArray:
        """Whether it is the paper's model: one tap in common white noise, and no other term."""
        terms = self.terms
        further = terms.interference.spent + terms.noise.kind + terms.phase_noise
        return (terms.profile == prior.papers) & ~terms.colour.found & (further + prior.tx == 1)

    def cleaned(self, prior: Prior, y: ComplexArray) -> ComplexArray:
        """The frames (frames, chains, N) without the CFO, and in the prior's rows without the
        other terms too."""
        x = y * phasors(-self.cfo, prior.length)[:, None]
        own = self.terms.interference.removed_from(y[..., prior.rows], prior.rows.start)
        x[..., prior.rows] = (
            own
            * (
                np.exp(-1j * self.terms.track) * phasors(-self.cfo, own.shape[-1], prior.rows.start)
            )[:, None]
        )
        return x

    def taps(self, prior: Prior) -> ComplexArray:
        """(frames, chains, tx, the prior's filters), at the training's first sample."""
        gains = prior.gains(self.coordinates, self.terms.profile)
        return gains.reshape(*gains.shape[:2], prior.tx, -1)

    def readers(self, prior: Prior) -> ComplexArray:
        """(some, rows): what the first frame's taps are read from. As far as the posterior can,
        they leave out what the training's neighbours sent."""
        profile = self.terms.profile[:1]
        gains = prior.gains(np.diag(self.variance[0])[None], profile)[0]
        heard, mixtures = np.linalg.eigh(gains @ prior.gram @ hermitian(gains))
        strong = hermitian(mixtures[:, heard >= _LEAST_HEARD * heard[-1]])
        return prior.samples(strong[None], profile)[0]

    def covariance(self, prior: Prior) -> ComplexArray:
        """Of each chain's flattened taps, at a known CFO: (frames, chains, all taps, all taps)."""
        spread = np.sqrt(self.variance)[..., None] * np.eye(prior.size)
        gains = prior.gains(spread, self.terms.profile)
        noise = self.noise_var * self.terms.colour.at_signal[:, None]
        return noise[..., None, None] * (hermitian(gains) @ gains).conj()[:, None]
