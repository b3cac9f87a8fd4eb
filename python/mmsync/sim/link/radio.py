# SPDX-License-Identifier: GPL-3.0-or-later
"""What the receiving radio adds to the signal, and does to the sum."""

import numpy as np

from ...dsp.algebra import complex_normal, energy_of, invert_lower
from ...dsp.checks import ComplexArray
from ...dsp.correction.whitening import colouring_matrix, mix_stream
from .channel import Channel, white_noise
from .settings import LinkSettings

_FILTER_TAPS = 129  # of the noise's filter, whose edges then take 3% of the band each


class Radio:
    def __init__(
        self,
        settings: LinkSettings,
        rng: dict[str, np.random.Generator],
        combiner: ComplexArray,
        channel: Channel,
        response: ComplexArray,
    ) -> None:
        """`response` is the first channel's, (chains, taps), which sets the level of clipping."""
        self._settings = s = settings
        self._rng, self._colouring = rng, colouring_matrix(combiner)
        extra_db = np.zeros(s.chains) if s.chain_noise_db is None else np.array(s.chain_noise_db)
        self.noise_scale = 10 ** (extra_db / 10)
        jammer = combiner.conj().T @ channel.rx.steering([np.radians(s.interferer_angle_deg)])
        heard = np.sqrt(np.mean(np.abs(invert_lower(self._colouring) @ jammer) ** 2))
        self._jamming = channel.rx.steering([np.radians(s.interferer_angle_deg)]) / (heard + 1e-30)
        self._combiner, self._jammer = combiner, jammer / (heard + 1e-30)

        def phases(purpose: str) -> ComplexArray:
            return np.exp(2j * np.pi * rng[purpose].random((s.chains, 1)))

        noise_level = np.linalg.norm(self._colouring, axis=1, keepdims=True)
        self._dc, self._tone = noise_level * phases("beams"), noise_level * phases("faults")
        self._image = phases("faults")
        self._signal_rms = np.sqrt(energy_of(response))[:, None]
        self._recent = complex_normal(rng["faults"], s.chains, _FILTER_TAPS - 1)

    def listen_through(self, combiner: ComplexArray) -> None:
        if combiner is not self._combiner:
            self._combiner, self._colouring = combiner, colouring_matrix(combiner)
            self._jammer = combiner.conj().T @ self._jamming

    def disturbance(self, first: int, stop: int, noise_var: float) -> ComplexArray:
        """Noise with the covariance that the combiner gives it, the jammer, DC and the tone."""
        s, count = self._settings, stop - first

        def level(decibels: float) -> float:
            return float(np.sqrt(noise_var * 10 ** (decibels / 10)))

        white = white_noise(self._rng["noise"], s.chains, count)
        colour = self._colouring * np.sqrt(noise_var * self.noise_scale)
        noise = mix_stream(colour, white if s.noise_bandwidth == 1 else self._filtered(white))
        if s.interferer_db is not None:
            sent = complex_normal(self._rng["jammer"], count)
            noise += level(s.interferer_db) * self._jammer * sent
        if s.dc_offset_db is not None:
            noise += level(s.dc_offset_db) * self._dc
        if s.tone_db is not None:
            turn = np.exp(2j * np.pi * s.tone_frequency * np.arange(first, stop))
            noise += level(s.tone_db) * self._tone * turn
        return noise

    def _filtered(self, white: ComplexArray) -> ComplexArray:
        """At the same power."""
        lags = np.arange(_FILTER_TAPS) - _FILTER_TAPS // 2
        taps = np.sinc(self._settings.noise_bandwidth * lags) * np.kaiser(_FILTER_TAPS, 6)
        joined = np.concatenate([self._recent, white], axis=1)
        self._recent = joined[:, 1 - _FILTER_TAPS :]
        taps /= np.linalg.norm(taps)
        return np.array([np.convolve(row, taps, "valid") for row in joined], np.complex64)

    def distort(self, samples: ComplexArray) -> ComplexArray:
        s = self._settings
        if s.image_db is not None:
            samples += 10 ** (s.image_db / 20) * self._image * samples.conj()
        if s.clip_db is not None:
            rail = (10 ** (s.clip_db / 20) * self._signal_rms).astype(np.float32)
            samples = np.clip(samples.view(np.float32), -rail, rail).view(np.complex64)
        return samples
