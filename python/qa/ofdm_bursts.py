# SPDX-License-Identifier: GPL-3.0-or-later
"""OFDM bursts made without the package, and a linear receiver that knows their truth."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from bursts import POINTS
from gnuradio import mmsync
from scipy import fft, interpolate
from support import noise

LEAD = 400  # samples of silence on each side
WIFI_PILOTS = (-21, -7, 7, 21)
WIFI_DATA = tuple(k for k in range(-26, 27) if k and k not in WIFI_PILOTS)
_FINE = 8  # points in a sample, between which a spline is exact to -85 dB


def at_times(rows, delays, gains, times):
    """(tx, samples) over rays with (chains, tx, rays) gains, band-limited."""
    size = fft.next_fast_len(rows.shape[1] + 64)
    response = gains @ np.exp(-2j * np.pi * np.outer(delays, fft.fftfreq(size)))
    spectra = np.einsum("ctf,tf->cf", response, fft.fft(rows, size))
    padded = np.zeros((len(spectra), _FINE * size), complex)
    padded[:, np.rint(fft.fftfreq(size) * size).astype(int)] = spectra
    whole, part = np.divmod(_FINE * times, 1)
    near = (_FINE * fft.ifft(padded)).take(whole.astype(int) + np.c_[-1:3], axis=1, mode="wrap")
    return (near * interpolate.CubicSpline(range(-1, 3), np.eye(4))(part).T).sum(axis=1)


class Burst(NamedTuple):
    heard: np.ndarray
    sent: np.ndarray  # (streams, blocks, data)
    ideal: np.ndarray  # the same, from the receiver that knows the truth


@dataclass
class OfdmLink:
    """`snr_db` is a cell's, of each stream over all chains. Each burst has new rays."""

    size: int = 64
    blocks: int = 30
    constellation: str = "qpsk"
    snr_db: float = 10
    chains: int = 1
    streams: int = 1
    has_pilots: bool = True
    training_length: int = 256
    seed: int = 0  # of the training
    ppm: float = 20
    phase_noise: float = 0.002  # radians RMS in a sample
    rays: tuple = ((0, 1), (0.2, 0.4), (0.55, 0.2))  # late by that share of the prefix; amplitude
    max_cfo: float = 0.5
    level: float = 1.0  # of the payload, over the training's
    jammer_db: float | None = None  # over the noise, from one direction
    jammed_band: tuple = (-0.5, 0.5)
    mishap: object = None  # (samples, blocks since the payload began, rng) -> the samples

    @property
    def prefix(self):
        return 16 if self.size == 64 else round(self.size * 72 / 1024)

    @property
    def pilots(self):
        reach = self.size * 396 // 1024
        usual = WIFI_PILOTS if self.size == 64 else range(6 - reach, reach, 24)
        return list(usual) * self.has_pilots

    @property
    def data(self):
        reach = 26 if self.size == 64 else self.size * 396 // 1024
        return [k for k in range(-reach, reach + 1) if k and k not in self.pilots]

    @property
    def layout(self):
        return mmsync.Layout(fft=self.size, cp=self.prefix, data=self.data, pilots=self.pilots)

    @property
    def training(self):
        return mmsync.make_training("qpsk", self.training_length, self.seed, tx=self.streams)

    @property
    def period(self):
        return self.training_length + self.blocks * (self.size + self.prefix) + 2 * LEAD

    @property
    def _gain(self):
        return self.level * np.sqrt(self.size / (len(self.data) + len(self.pilots)))

    def modulated(self, data):
        cells = np.zeros((*data.shape[:2], self.size), complex)
        cells[..., self.data], cells[..., self.pilots] = data, 1
        blocks = fft.ifft(self._gain * cells, norm="ortho")[..., np.r_[-self.prefix : self.size]]
        return np.hstack([np.atleast_2d(self.training), blocks.reshape(len(data), -1)])

    def _noise(self, rng):
        """Its samples, and its covariance on each data subcarrier."""
        power = self.chains * (self._gain / self.level) ** 2 * 10 ** (-self.snr_db / 10)
        samples = noise(rng, self.chains, self.period)
        covariance = np.eye(self.chains) + np.zeros((len(self.data), 1, 1))
        if self.jammer_db is not None:
            low, high = self.jammed_band
            beam = np.exp(2j * np.pi * rng.random((self.chains, 1))) * 10 ** (self.jammer_db / 20)
            is_jammed = (low <= (f := fft.fftfreq(self.period))) & (f <= high)
            samples += beam * fft.ifft(noise(rng, self.period) * is_jammed, norm="ortho")
            near = np.abs(np.array(self.data) / self.size - (low + high) / 2) < (high - low) / 2
            covariance = covariance + near[:, None, None] * (beam @ beam.conj().T)
        return np.sqrt(power) * samples, power * covariance

    def burst(self, rng):
        sent = rng.choice(POINTS[self.constellation], (self.streams, self.blocks, len(self.data)))
        shares, amplitudes = np.transpose(self.rays)
        delays, n = rng.random() + shares * self.prefix, np.arange(self.period)
        gains = np.exp(2j * np.pi * rng.random((self.chains, self.streams, len(delays))))
        gains *= amplitudes / np.linalg.norm(amplitudes)
        rate = 1 + 1e-6 * self.ppm * rng.choice([-1, 1])
        heard = at_times(
            np.pad(self.modulated(sent), [(0, 0), (LEAD, LEAD)]), delays, gains, n * rate
        )
        first, each = LEAD + self.training_length, self.size + self.prefix
        if self.mishap:
            heard = self.mishap(heard, (n - first) / each, rng)
        walk = self.phase_noise * np.cumsum(rng.standard_normal(self.period))
        disturbance, covariance = self._noise(rng)
        heard = heard * np.exp(1j * walk) + disturbance

        due = first + self.prefix + each * np.arange(self.blocks)
        starts = np.rint((due + (delays[0] + delays[-1] - self.prefix) / 2) / rate).astype(int)
        windows, middle = starts[:, None] + np.arange(self.size), (self.size - 1) / 2
        radians = 2 * np.pi * np.array(self.data) / self.size
        common = np.angle(np.exp(1j * walk[windows]).mean(axis=1))
        turns = common[:, None] + np.outer((starts + middle) * rate - middle - due, radians)
        cells = fft.fft(heard[:, windows], norm="ortho")[..., self.data] * np.exp(-1j * turns)
        response = np.moveaxis(self._gain * gains @ np.exp(-1j * np.outer(delays, radians)), -1, 0)
        across = response.conj().swapaxes(1, 2)
        wiener = across @ np.linalg.inv(response @ across + covariance)
        wiener /= np.einsum("ksc,kcs->ks", wiener, response)[..., None]
        heard = heard * np.exp(2j * np.pi * rng.uniform(-self.max_cfo, self.max_cfo) * n)
        return Burst(heard, sent, np.einsum("ksc,cmk->smk", wiener, cells))

    def bursts(self, rng, count):
        each = [self.burst(rng) for _ in range(count)]
        return np.hstack([burst.heard for burst in each]).astype(np.complex64), each

    def receive(self, samples, **options):
        """Each burst's record, by its number."""
        told = {"payload": self.blocks, "constellation": self.constellation, "layout": self.layout}
        records = mmsync.process(samples, self.training, **told | {"period": self.period} | options)
        return {
            record["start"] // self.period: record
            for record in records
            if abs(record["start"] % self.period - LEAD) <= self.prefix + 2
        }


def error_db(symbols, sent):
    return 10 * np.log10(np.mean(np.abs(symbols - sent) ** 2))


def losses(link, rng, count, **options):
    """In dB, of the payloads that are not flagged; and those records, with their bursts."""
    samples, bursts = link.bursts(rng, count)
    held = [(r, bursts[k]) for k, r in link.receive(samples, **options).items() if r["evm_db"]]
    lost = [error_db(r["symbols"], b.sent) - error_db(b.ideal, b.sent) for r, b in held]
    return np.array(lost), held


def over_the_air(bursts, rng, snr_db, spread=0.0, gap=400, max_cfo=0.01, chains=1):
    """One stream, at 20 ppm and one CFO. Each burst has new Rayleigh rays, whose power decays
    with that RMS delay in samples, and is scaled to the SNR."""
    pieces, delays = [], np.linspace(0, 5 * spread, 12 if spread else 1)
    for burst in bursts:
        gains = noise(rng, chains, 1, len(delays)) * np.exp(-delays / (2 * spread + 1e-9))
        times = np.arange(len(burst) + gap) * (1 + 20e-6)
        heard = at_times(
            np.pad(burst, (gap // 2, gap // 2))[None], delays + rng.random(), gains, times
        )
        pieces.append(heard * np.sqrt(chains * np.sum(abs(burst) ** 2) / np.sum(abs(heard) ** 2)))
    samples = np.pad(np.hstack(pieces), [(0, 0), (LEAD, 5 * LEAD)])
    turns = np.exp(2j * np.pi * rng.uniform(-max_cfo, max_cfo) * np.arange(samples.shape[1]))
    return (samples * turns + noise(rng, *samples.shape) * 10 ** (-snr_db / 20)).astype(
        np.complex64
    )
