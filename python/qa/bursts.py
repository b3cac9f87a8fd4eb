# SPDX-License-Identifier: GPL-3.0-or-later
"""Bursts made pulse by pulse, and the error of the best linear receiver that knows their truth."""

from dataclasses import dataclass

import numpy as np
from gnuradio import mmsync
from scipy.special import expit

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
    "qam256": square_points(16),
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
    a matched filter, and so is aliased. Each burst has a new delay and new phases. A training of
    several rows is followed by as many streams, each with that SNR."""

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
    content: object = None  # rng -> the symbols after the training, at most `payload` of them
    mishap: object = None  # (symbols since the payload began, rng) -> a gain for each sample

    @property
    def period(self):
        return int((self.training.shape[-1] + self.payload + 2 * LEAD) * self.sps)

    def _least_error(self, gains, delays, late, noise):
        """The unbiased Wiener equaliser's, from the spectrum folded to the symbol rate. `gains` is
        (streams, chains, rays)."""
        f = (np.arange(256) + 0.5) / 256 - 0.5
        if self.sps > 1 or self.pulse is np.sinc:
            f = f + np.array([-1, 0, 1])[:, None]
            width = ROLLOFF if self.sps > 1 else 1e-9
            shape = np.cos(np.pi / 2 * np.clip((abs(f) - 0.5) / width + 0.5, 0, 1)) ** 2
            rays = np.sqrt(shape)[..., None] * np.exp(-2j * np.pi * f[..., None] * delays)
            folded = np.einsum("afr,scr,afq,tcq->fst", rays, gains, rays.conj(), gains.conj())
        else:  # an aliased channel changes as the clock drifts
            rays = raised_cosine(np.arange(-20, 21)[:, None] - delays - late[:, None, None])
            response = np.einsum("lfr,scr->lfsc", np.fft.fft(rays, 256, axis=1), gains)
            folded = response @ response.conj().swapaxes(-1, -2)
        wiener = np.linalg.inv(np.eye(len(gains)) + folded / noise)
        error = np.einsum("...fss->...s", wiener).real / 256
        return np.mean(error / (1 - error))

    def burst(self, rng):
        points, n = POINTS[self.constellation], np.arange(self.period)
        shape = *self.training.shape[:-1], self.payload
        payload = self.content(rng) if self.content else rng.choice(points, shape)
        sent, late = np.atleast_2d(np.hstack([self.training, self.level * payload])), rng.random()
        t = (n - LEAD * self.sps - late) / self.sps / (1 + 1e-6 * self.ppm)
        delays, amplitudes = np.transpose(self.rays)
        gains = amplitudes * np.exp(2j * np.pi * rng.random((len(sent), self.chains, len(delays))))
        gains /= np.linalg.norm(amplitudes)
        pulse = self.pulse or (root_cosine if self.sps > 1 else raised_cosine)
        each = ([pulses(row, t - delay, pulse) for delay in delays] for row in sent)
        heard = sum(map(np.matmul, gains, each))
        if self.mishap:
            heard = heard * self.mishap(t - self.training.shape[-1], rng)
        cfo = rng.uniform(-0.5, 0.5) if self.cfo is None else self.cfo
        walk = np.cumsum(rng.standard_normal(len(n))) * self.phase_noise / np.sqrt(self.sps)
        noise = self.chains * 10 ** (-self.snr_db / 10)
        white = rng.standard_normal((self.chains, 2 * len(n))).view(complex)
        heard = heard * np.exp(1j * (2 * np.pi * cfo * n + walk)) + white * np.sqrt(
            noise * self.sps / 2
        )
        drifting = late + 1e-6 * self.ppm * np.linspace(0, sent.shape[1], 8)
        return heard, payload, self._least_error(gains, delays, drifting, noise) / self.level**2

    def bursts(self, rng, count):
        """The stream, the payloads, and each one's least mean squared error."""
        heard, payloads, least = zip(*(self.burst(rng) for _ in range(count)), strict=True)
        return np.concatenate(heard, axis=1).astype(np.complex64), payloads, np.array(least)

    def receive(self, samples, **options):
        """Each burst's record, by its number."""
        pulse = "rect" if self.pulse is square else "rrc"
        training = mmsync.shape_training(self.training, self.sps, pulse=pulse)
        told = {"payload": self.payload, "constellation": self.constellation, "sps": self.sps}
        return self.own(mmsync.process(samples, training, period=self.period, **told | options))

    def own(self, records):
        """The records that are of a burst, by its number."""
        place = LEAD * self.sps
        return {
            record["start"] // self.period: record
            for record in records
            if abs(record["start"] % self.period - place) <= 3 * self.sps + 1
        }


def fading(depth_db, symbols):
    """The level swings by so much each way, once in so many symbols."""
    return lambda t, rng: 10 ** (depth_db / 20 * np.sin(2 * np.pi * (t / symbols + rng.random())))


def doppler_rate(radians):
    """A symbol squared."""
    return lambda t, rng: np.exp(0.5j * radians * t**2)


def step(gain=1, radians=0, first=200, last=800):
    """In the gain, and in the frequency, somewhere between those symbols."""

    def gains(t, rng):
        since = t - rng.uniform(first, last)
        return np.where(since > 0, gain * np.exp(1j * radians * since), 1)

    return gains


def wrong(symbols, sent, constellation):
    """Which decisions are."""
    points = POINTS[constellation]
    return abs(points[abs(symbols[:, None] - points).argmin(axis=1)] - sent) > 1e-3


def has_slipped(symbols, sent):
    """Some 100 symbols in a row are turned by over 45 degrees, or bear no likeness to the sent."""
    match = np.convolve(symbols * sent.conj(), np.ones(100), "valid")
    return bool((match.real <= abs(match.imag)).any())


def hard_bits(symbols, constellation):
    return mmsync.soft_bits(symbols, 1e-3, constellation) > 0


def bit_errors(link, rng, count):
    """The payloads that are not lost, the errors that their soft bits promise, and those made."""
    samples, sent, _ = link.bursts(rng, count)
    held = {k: r for k, r in link.receive(samples).items() if r["evm_db"] < 0}
    heard = ([r[name] for r in held.values()] for name in ("symbols", "symbol_noise_var"))
    ratios = mmsync.soft_bits(*heard, link.constellation)
    made = np.sum((ratios > 0) != hard_bits([sent[k] for k in held], link.constellation))
    return len(held), expit(-abs(ratios)).sum(), made


def plain_loops(link, burst, loop, agc):
    """A textbook receiver for one chain and one ray, with a CFO under 0.004 cycles a symbol. The
    training gives it the delay, the CFO and the gain. Then come a second-order loop and an AGC."""
    sps, known, points = int(link.sps), len(link.training), POINTS[link.constellation]
    lags, k = np.arange(-8 * sps, 8 * sps + 1), np.arange(known)
    matched = np.array(
        [
            np.convolve(burst[0], root_cosine((lags + late) / sps), "same")[LEAD * sps :: sps]
            for late in np.arange(0, 1.01, 0.1)
        ]
    )
    speeds = np.linspace(-0.025, 0.025, 101)
    gains = matched[:, :known] / link.training @ np.exp(-1j * np.outer(k, speeds)) / known
    late, speed = np.unravel_index(abs(gains).argmax(), gains.shape)
    symbols, gain, speed = matched[late, : known + link.payload], gains[late, speed], speeds[speed]
    for n, heard in enumerate(symbols):
        symbols[n] = z = heard / gain
        nearest = link.training[n] if n < known else points[abs(points - z).argmin()]
        error = (z - nearest) * nearest.conjugate()
        speed += loop**2 * error.imag
        gain *= np.exp(agc * error.real + 1j * (speed + 2 * loop * error.imag))
    return symbols[known:]
