# SPDX-License-Identifier: GPL-3.0-or-later
"""Every option of the simulated link, with its default, limits and help text."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from ...dsp.checks import MAX_CHAINS, one_of, real_number, whole_number
from ...dsp.training.names import Training
from ...dsp.training.pulse import MAX_SPS
from .arrays import AntennaArray, Antennas

_MAX_RUN = 2**24  # samples of payload or gap


def _option(default: Any, kind: Any, text: str, low: float = -300, high: float = 300) -> Any:
    """`kind` is int, float, a tuple of choices, or a name that has a check of its own."""
    return field(default=default, metadata={"kind": kind, "help": text, "range": (low, high)})


@dataclass(frozen=True)
class LinkSettings:
    """The defaults are the paper's link. Every impairment is off."""

    training: Training = _option("qpsk", "training", "symbols, or a name such as zc:63,root=25")
    frames: int | None = _option(None, int, "frames before the stream ends", 0, 2**53)
    payload: int = _option(192, int, "QPSK symbols after each training", 0, _MAX_RUN)
    message: str = _option("", "text", "text that every payload repeats; default: random symbols")
    gap: int = _option(
        256, int, "silent samples before each frame, and after the last", 0, _MAX_RUN
    )
    gap_jitter: int = _option(0, int, "up to this many more, drawn for each gap", 0, _MAX_RUN)
    snr_db: float = _option(10.0, "snr", "mean over the whitened chains; inf for no noise")
    noise_var: float | None = _option(None, float, "at each antenna, in place of snr_db", 0, 1e30)
    cfo: float | None = _option(
        None, float, "cycles per sample; default: new each frame", -0.5, 0.5
    )
    max_cfo: float = _option(0.5, float, "limit of a drawn CFO, cycles per sample", 0, 0.5)
    seed: int = _option(0, int, "fixes every random draw", 0, math.inf)

    tx_antennas: Antennas = _option(32, "antennas", "a count, or rows by columns if planar")
    rx_antennas: Antennas = _option(32, "antennas", "likewise")
    tx_chains: int = _option(4, int, "transmit RF chains", 1, MAX_CHAINS)
    chains: int = _option(4, int, "receive RF chains", 1, MAX_CHAINS)
    beams: str = _option("random", ("random", "quantised", "steered"), "phase shifter settings")
    phase_bits: int = _option(2, int, "resolution of quantised beams", 1, 16)
    beam_overlap: float = _option(0.0, float, "share of phases common to the receive beams", 0, 1)
    baseband: str = _option("identity", ("identity", "random", "svd"), "the baseband stages")

    clusters: int = _option(4, int, "scattering clusters", 1, 256)
    rays: int = _option(10, int, "rays in each cluster", 1, 256)
    angle_spread_deg: float = _option(5.0, float, "deviation of rays about their cluster", 0, 180)
    path_loss_db: float = _option(0.0, float, "lowers the SNR only if noise_var is given")
    fading: bool = _option(False, bool, "a new channel for each frame; beams and noise stay")

    sps: int = _option(1, int, "samples per symbol, root-raised-cosine shaped", 1, MAX_SPS)
    rolloff: float = _option(0.35, float, "of that pulse", 0, 1)
    delay: float = _option(0.0, float, "samples, fractions included, added to every start", 0, 4096)
    clock_ppm: float = _option(0.0, float, "by how much the receiver's clock is fast", -1e4, 1e4)
    delay_spread: float = _option(0.0, float, "mean delay of a cluster, samples", 0, 256)
    phase_noise: float = _option(0.0, float, "Wiener step, radians RMS per sample", 0, 4)
    chain_noise_db: Sequence[float] | None = _option(
        None, "list", "each whitened chain's extra noise"
    )
    dc_offset_db: float | None = _option(None, float, "DC power over the noise, on each chain")
    interferer_db: float | None = _option(None, float, "a noise jammer's mean power over the noise")
    interferer_angle_deg: float = _option(40.0, float, "its azimuth from broadside", -180, 180)

    def __post_init__(self) -> None:
        for option in fields(self):
            value, kind = getattr(self, option.name), option.metadata["kind"]
            if value is None and option.default is None:
                continue
            if kind in (int, float):
                check = whole_number if kind is int else real_number
                object.__setattr__(
                    self, option.name, check(option.name, value, *option.metadata["range"])
                )
            elif isinstance(kind, tuple):
                one_of(option.name, value, *kind)
        if self.snr_db != math.inf:
            real_number("snr_db", self.snr_db, -300, 300)
        for antennas, chains in (
            (self.tx_antennas, self.tx_chains),
            (self.rx_antennas, self.chains),
        ):
            if (count := AntennaArray(antennas).size) < chains:
                raise ValueError(f"{chains} chains need at least as many antennas, not {count}")
        if self.chain_noise_db is not None:
            if len(self.chain_noise_db) != self.chains:
                raise ValueError(f"chain_noise_db needs one value for each of {self.chains} chains")
            for level in self.chain_noise_db:
                real_number("chain_noise_db", level, -150, 150)
