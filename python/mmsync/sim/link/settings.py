# SPDX-License-Identifier: GPL-3.0-or-later
"""Every option of the simulated link, with its default, limits and help text."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from ...dsp.beams.arrays.codebooks import MOST_FRAMES
from ...dsp.checks import MAX_CHAINS, real_number
from ...dsp.options import CYCLES, Options, option
from ...dsp.payload.constellations import NAMED
from ...dsp.training.names import Training
from ...dsp.training.pulse import MAX_SPS
from .arrays import AntennaArray, Antennas

_MAX_RUN = 2**24  # samples of payload or gap
_DECIBELS = -300, 300  # what single precision can hold of an amplitude
_PER_CHAIN = {"chain_noise_db": (-150, 150), "chain_delay": (0, 4096), "chain_cfo": (-0.5, 0.5)}
# What `radio="typical"` sets, where an option is left at its default.
TYPICAL = {
    "delay": 0.37,
    "delay_spread": 0.3,
    "clock_ppm": 20.0,
    "phase_noise": 0.002,
    "dc_offset_db": 0.0,
    "image_db": -35.0,
    "tx_error_db": -35.0,
    "element_gain_db": 0.5,
    "element_phase_deg": 5.0,
}


@dataclass(frozen=True)
class LinkSettings(Options):
    """The link. The defaults are the paper's link. Every impairment is off."""

    training: Training = option("qpsk", "training", "symbols, or a name such as zc:63,root=25")
    frames: int | None = option(None, int, "frames before the stream ends", 0, 2**53)
    payload: int = option(
        192, int, "symbols after each training, or blocks of the layout", 0, _MAX_RUN
    )
    message: str = option("", "text", "text that every payload repeats; default: random symbols")
    gap: int = option(256, int, "silent samples before each frame, and after the last", 0, _MAX_RUN)
    gap_jitter: int = option(0, int, "up to this many more, drawn for each gap", 0, _MAX_RUN)
    snr_db: float = option(
        10.0, "snr", "mean over the whitened chains; inf for no noise", flags=("--snr", "--snr-db")
    )
    noise_var: float | None = option(None, float, "at each antenna, in place of snr_db", 0, 1e30)
    cfo: float | None = option(None, float, "if not given, new in each frame", -0.5, 0.5, CYCLES)
    max_cfo: float = option(0.5, float, "limit of a drawn CFO", 0, 0.5, CYCLES)
    seed: int = option(0, int, "fixes every random draw", 0, math.inf)

    tx_antennas: Antennas = option(32, "antennas", "a count, or rows by columns if planar")
    rx_antennas: Antennas = option(32, "antennas", "likewise")
    tx_chains: int = option(4, int, "transmit RF chains", 1, MAX_CHAINS)
    chains: int = option(4, int, "receive RF chains", 1, MAX_CHAINS)
    beams: str = option("random", ("random", "quantised", "steered"), "phase shifter settings")
    phase_bits: int = option(2, int, "resolution of quantised beams", 1, 16)
    beam_overlap: float = option(0.0, float, "share of phases common to the receive beams", 0, 1)
    baseband: str = option("identity", ("identity", "random", "svd"), "the baseband stages")

    clusters: int = option(4, int, "scattering clusters", 1, 256)
    rays: int = option(10, int, "rays in each cluster", 1, 256)
    angle_spread_deg: float = option(5.0, float, "deviation of rays about their cluster", 0, 180)
    path_loss_db: float = option(
        0.0, float, "lowers the SNR only if noise_var is given", *_DECIBELS
    )
    fading: bool = option(
        False, bool, "a new channel for each frame, or sweep; beams and noise stay"
    )

    sps: int = option(1, int, "samples per symbol, root-raised-cosine shaped", 1, MAX_SPS)
    rolloff: float = option(0.35, float, "of the pulse", 0, 1)
    delay: float = option(0.0, float, "samples, fractions included, added to every start", 0, 4096)
    clock_ppm: float = option(0.0, float, "by how much the receiver's clock is fast", -1e4, 1e4)
    delay_spread: float = option(0.0, float, "mean delay of a cluster, samples", 0, 256)
    phase_noise: float = option(0.0, float, "Wiener step, radians RMS per sample", 0, 4)
    chain_noise_db: Sequence[float] | None = option(
        None, "list", "each whitened chain's extra noise"
    )
    dc_offset_db: float | None = option(
        None, float, "DC power over the noise, on each chain", *_DECIBELS
    )
    interferer_db: float | None = option(
        None, float, "a noise jammer's mean power over the noise", *_DECIBELS
    )
    interferer_angle_deg: float = option(
        40.0, float, "the jammer's azimuth from broadside", -180, 180
    )
    tone_db: float | None = option(None, float, "a steady tone's power over the noise", *_DECIBELS)
    tone_frequency: float = option(0.13, float, "of the steady tone", -0.5, 0.5, CYCLES)
    noise_bandwidth: float = option(1.0, float, "share of the band that the noise fills", 0.05, 1)
    image_db: float | None = option(
        None, float, "I/Q imbalance: the image over the signal", -300, 0
    )
    clip_db: float | None = option(
        None, float, "I and Q clip so far over the signal's RMS", -60, 60
    )
    chain_delay: Sequence[float] | None = option(None, "list", "each chain's own, in samples")
    chain_cfo: Sequence[float] | None = option(None, "list", "each chain's own, added to the CFO")

    sweep: int = option(0, int, "frames in each sweep of the beams; 0 for none", 0, MOST_FRAMES)
    codebook: str = option(
        "random", ("random", "dft"), "a sweep's beams; random ones have phase_bits"
    )
    coherent: bool = option(
        False, bool, "a sweep's frames keep their phase; else each gets a new one"
    )
    sweep_gap: int = option(0, int, "further silent samples before each sweep", 0, _MAX_RUN)
    dwell: int = option(0, int, "frames after each sweep, on the steered beams", 0, 2**40)

    radio: str = option("ideal", ("ideal", "typical"), "typical sets several mild impairments")
    tx_error_db: float | None = option(
        None, float, "the transmitter's error floor, over its signal", -300, 0
    )
    element_gain_db: float = option(0.0, float, "RMS error of each antenna's gain", 0, 20)
    element_phase_deg: float = option(0.0, float, "RMS error of each antenna's phase", 0, 180)
    constellation: Any = option("qpsk", "points", f"the payload's: {', '.join(NAMED)}, or points")
    layout: Any = option(None, "layout", "of the payload: a name, or text such as fft=64,cp=16")

    motion_deg: float = option(0.0, float, "by which a cluster turns in a frame, at most", 0, 180)
    doppler: float = option(0.0, float, "of a ray along the array, in cycles per frame", 0, 1e6)
    blockage: int = option(0, int, "frames in which the strongest cluster is blocked", 0, 2**40)
    blockage_period: int = option(1000, int, "frames; each such run ends with those", 1, 2**40)
    blockage_db: float = option(25.0, float, "the loss of a blocked cluster", 0, 300)

    def __post_init__(self) -> None:
        super().__post_init__()
        for field in fields(self) if self.radio == "typical" else ():
            if field.name in TYPICAL and getattr(self, field.name) == field.default:
                object.__setattr__(self, field.name, TYPICAL[field.name])
        if self.snr_db != math.inf:
            real_number("snr_db", self.snr_db, *_DECIBELS)
        for antennas, chains in (
            (self.tx_antennas, self.tx_chains),
            (self.rx_antennas, self.chains),
        ):
            if (count := AntennaArray(antennas).size) < chains:
                raise ValueError(f"{chains} chains need at least as many antennas, not {count}")
        if self.blockage > self.blockage_period:
            raise ValueError(f"blockage must be at most blockage_period, {self.blockage_period}")
        for name, limits in _PER_CHAIN.items():
            if (values := getattr(self, name)) is None:
                continue
            if len(values) != self.chains:
                raise ValueError(f"{name} needs one value for each of {self.chains} chains")
            for value in values:
                real_number(name, value, *limits)
