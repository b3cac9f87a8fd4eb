# SPDX-License-Identifier: GPL-3.0-or-later
"""The hybrid precoder and combiner: fully connected phase shifters, then a baseband stage."""

from dataclasses import dataclass

import numpy as np

from ...dsp.algebra import complex_normal
from ...dsp.checks import ComplexArray
from ...dsp.training.sequences import random_qpsk
from .arrays import AntennaArray
from .channel import Channel
from .settings import LinkSettings


@dataclass(frozen=True)
class FrontEnd:
    analog_precoder: ComplexArray  # F_RF, (tx antennas, tx chains)
    baseband_precoder: ComplexArray  # F_BB, scaled so that |F q| is 1
    analog_combiner: ComplexArray  # W_RF, (rx antennas, chains)
    baseband_combiner: ComplexArray  # W_BB
    spatial_filter: ComplexArray  # q, (tx chains)

    @property
    def precoder(self) -> ComplexArray:
        return self.analog_precoder @ self.baseband_precoder

    @property
    def combiner(self) -> ComplexArray:
        return self.analog_combiner @ self.baseband_combiner

    @property
    def beam(self) -> ComplexArray:
        """F q, which is sent."""
        return self.precoder @ self.spatial_filter


def _phase_shifters(
    rng: np.random.Generator,
    settings: LinkSettings,
    array: AntennaArray,
    chains: int,
    paths: ComplexArray,
    overlap: float,
) -> ComplexArray:
    """(antennas, chains), every entry of one magnitude. `paths` is H, or H^H at the transmitter."""
    if settings.beams == "steered":
        atoms = array.dictionary()
        strongest = np.argsort(-np.linalg.norm(atoms.conj().T @ paths, axis=1))[:chains]
        phases = np.angle(atoms[:, strongest])
    else:
        phases = rng.uniform(0, 2 * np.pi, (array.size, chains))
    # Beams overlap as far as they share antennas' phases.
    shared = rng.permutation(array.size)[: min(round(overlap * array.size), array.size - chains)]
    phases[shared] = phases[shared, :1]
    if settings.beams == "quantised":
        step = 2 * np.pi / 2**settings.phase_bits
        phases = np.round(phases / step) * step
    return np.exp(1j * phases) / np.sqrt(array.size)


def draw_element_gains(
    rng: np.random.Generator, count: int, settings: LinkSettings
) -> ComplexArray:
    """Each antenna's own gain, which the receiver does not know."""
    gain_db, phase_deg = rng.standard_normal((2, count))
    phase = np.radians(settings.element_phase_deg * phase_deg)
    return 10 ** (settings.element_gain_db * gain_db / 20) * np.exp(1j * phase)


def draw_front_end(rng: np.random.Generator, settings: LinkSettings, channel: Channel) -> FrontEnd:
    h = channel.matrix
    for _ in range(100):  # coarse phases on few antennas can make two beams the same
        f_rf = _phase_shifters(rng, settings, channel.tx, settings.tx_chains, h.conj().T, 0)
        w_rf = _phase_shifters(rng, settings, channel.rx, settings.chains, h, settings.beam_overlap)
        q = random_qpsk(rng, settings.tx_chains) / np.sqrt(settings.tx_chains)
        if np.linalg.cond(w_rf) < 1e4 and np.linalg.norm(f_rf @ q) > 1e-3:
            break
    else:
        raise ValueError("these beams make a singular combiner; lower beam_overlap or the chains")

    if settings.baseband == "svd":
        w_bb, _, right = np.linalg.svd(w_rf.conj().T @ h @ f_rf)
        f_bb = right.conj().T
    elif settings.baseband == "random":
        f_bb, w_bb = (complex_normal(rng, n, n) / np.sqrt(n) for n in (len(q), settings.chains))
    else:
        f_bb, w_bb = np.eye(len(q)), np.eye(settings.chains)
    return FrontEnd(f_rf, f_bb / np.linalg.norm(f_rf @ f_bb @ q), w_rf, w_bb, q)
