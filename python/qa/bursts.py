# SPDX-License-Identifier: GPL-3.0-or-later
"""Bursts made pulse by pulse, and the error of the best linear receiver that knows their truth."""

from dataclasses import dataclass

import numpy as np

ROLLOFF, LEAD = 0.35, 60  # symbols of silence on each side
ECHOES = ((0, 1), (1.3, 0.3), (2.7, 0.15))  # symbols late, and amplitude


def square_points(side):
    levels = 2 * np.arange(side) - side + 1
    points = (levels[:, None] + 1j * levels).ravel()
    return points / np.sqrt(np.mean(abs(points) ** 2))


POINTS = {
    "bpsk": np.array([1.0 + 0j, -1]),
    "qpsk": square_points(2),
    "8psk": 1j ** (np.arange(8) / 2),
    "qam16": square_points(4),
    "qam64": square_points(8),
}


def root_cosine(t):
    t, b = t + 1e-7, ROLLOFF
    return (np.sin(np.pi * t * (1 - b)) + 4 * b * t * np.cos(np.pi * t * (1 + b))) / (
        np.pi * t * (1 - (4 * b * t) ** 2)
    )


def raised_cosine(t):
    return np.sinc(t) * np.cos(np.pi * ROLLOFF * t) / (1 - (2 * ROLLOFF * t + 1e-7) ** 2)


def square(t):
    return 1.0 * ((t >= 0) & (t < 1))


def pulses(symbols, t, pulse):
    """At these times, in symbols."""
    reach = {np.sinc: 200, square: 1}.get(pulse, 12)
    k = np.floor(t).astype(int)[:, None] + np.arange(-reach, reach + 1)
    return (np.pad(symbols, 1).take(k + 1, mode="clip") * pulse(t[:, None] - k)).sum(axis=1)


@dataclass
class Link:
    """`snr_db` is Es/N0 over all chains. At one sample a symbol, the default pulse is that behind
    a matched filter, and so is aliased. Each burst has a new delay and new phases."""

    training: np.ndarray
    payload: int = 1000
    sps: float = 2
    constellation: str = "qpsk"
    snr_db: float = 10
    chains: int = 1
    ppm: float = 20
    phase_noise: float = 0.002  # radians RMS a symbol
    rays: tuple = ECHOES
    cfo: float | None = None
    pulse: object = None
    level: float = 1.0  # of the payload, over the training's

    @property
    def period(self):
        return int((len(self.training) + self.payload + 2 * LEAD) * self.sps)

    def _least_error(self, gains, delays, late, noise):
        """The unbiased Wiener equaliser's, from the spectrum folded to the symbol rate."""
        f = (np.arange(256) + 0.5) / 256 - 0.5
        if self.sps > 1 or self.pulse is np.sinc:
            f = f + np.array([-1, 0, 1])[:, None]
            width = ROLLOFF if self.sps > 1 else 1e-9
            shape = np.cos(np.pi / 2 * np.clip((abs(f) - 0.5) / width + 0.5, 0, 1)) ** 2
            response = np.exp(-2j * np.pi * f[..., None] * delays) @ gains.T
            folded = (shape * (abs(response) ** 2).sum(axis=-1)).sum(axis=0)
        else:  # an aliased channel changes as the clock drifts
            taps = (
                raised_cosine(np.arange(-20, 21)[:, None] - delays - late[:, None, None]) @ gains.T
            )
            folded = (abs(np.fft.fft(taps, 256, axis=1)) ** 2).sum(axis=-1)
        error = np.mean(1 / (1 + folded / noise), axis=-1)
        return np.mean(error / (1 - error))

    def burst(self, rng):
        points, n = POINTS[self.constellation], np.arange(self.period)
        payload = rng.choice(points, self.payload)
        sent, late = np.r_[self.training, self.level * payload], rng.random()
        t = (n - LEAD * self.sps - late) / self.sps / (1 + 1e-6 * self.ppm)
        delays, amplitudes = np.transpose(self.rays)
        gains = amplitudes * np.exp(2j * np.pi * rng.random((self.chains, len(delays))))
        gains /= np.linalg.norm(amplitudes)
        pulse = self.pulse or (root_cosine if self.sps > 1 else raised_cosine)
        heard = gains @ [pulses(sent, t - delay, pulse) for delay in delays]
        cfo = rng.uniform(-0.5, 0.5) if self.cfo is None else self.cfo
        walk = np.cumsum(rng.standard_normal(len(n))) * self.phase_noise / np.sqrt(self.sps)
        noise = self.chains * 10 ** (-self.snr_db / 10)
        white = rng.standard_normal((self.chains, 2 * len(n))).view(complex)
        heard = heard * np.exp(1j * (2 * np.pi * cfo * n + walk)) + white * np.sqrt(
            noise * self.sps / 2
        )
        drifting = late + 1e-6 * self.ppm * np.linspace(0, len(sent), 8)
        return heard, payload, self._least_error(gains, delays, drifting, noise) / self.level**2

    def bursts(self, rng, count):
        """The stream, the payloads, and each one's least mean squared error."""
        heard, payloads, least = zip(*(self.burst(rng) for _ in range(count)), strict=True)
        return (
            np.concatenate(heard, axis=1).astype(np.complex64),
            np.array(payloads),
            np.array(least),
        )

    def own(self, records):
        """The records that are of a burst, by its number."""
        place = LEAD * self.sps
        return {
            record["start"] // self.period: record
            for record in records
            if abs(record["start"] % self.period - place) <= 3 * self.sps + 1
        }
