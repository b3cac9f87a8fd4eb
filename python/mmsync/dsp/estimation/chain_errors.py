# SPDX-License-Identifier: GPL-3.0-or-later
"""Measuring a calibration from any signal that all the chains hear.

The error bars are the jackknife's, over stretches of the capture, so they also cover drift.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from ..algebra import energy_of, hermitian
from ..checks import ComplexArray, FloatArray, IntArray
from ..correction.calibration import Calibration
from ..notices import warn

_STRETCHES = 32
_SHORTEST = 16 * _STRETCHES  # samples that the chains must share
_HEARD = 4.0  # times the level of chance, for the correlation of two chains
_NARROW = 2e-3  # cycles per sample RMS; a narrower signal is a tone, and tells no delay
_TIE = 0.98  # of the highest correlation, that another delay reaches if the signal repeats
_BANDS, _FEWEST_BANDS, _MOST_PRODUCTS = 256, 8, 2**22  # in which the chains' ratios are taken
_COHERENT, _OCCUPIED = 0.5, 0.02  # the least correlation in a band, and share of a loud one's power
_LEAST_RIPPLE, _NOTABLE = 0.02, np.radians(2)


def _whole_delays(samples: ComplexArray) -> IntArray:
    """Against chain 0, within half of the capture."""
    count = samples.shape[1]
    size = fft.next_fast_len(count + count // 2)
    first, lags = fft.fft(samples[0], size).conj(), np.arange(-(count // 2) + 1, count // 2)
    delays = np.zeros(len(samples), int)
    for chain in range(1, len(samples)):
        match = np.abs(fft.ifft(fft.fft(samples[chain], size) * first)[lags])
        best = int(match.argmax())
        if (
            match[best] ** 2 * count
            <= _HEARD * np.log(count) * energy_of(samples[[0, chain]]).prod()
        ):
            raise ValueError(f"chain {chain} has no signal in common with chain 0")
        delays[chain] = lags[best]
        low = np.flatnonzero(match < match[best] / 2)
        if len(low):  # or it is a tone
            match[low[low < best].max(initial=0) : low[low > best].min(initial=len(match))] = 0
            if match.max() > _TIE * np.abs(
                np.vdot(*_overlap(samples[[0, chain]], delays[[0, chain]]))
            ):
                warn(
                    f"the signal repeats, so chain {chain}'s delay of {lags[best]} samples could "
                    f"as well be {lags[match.argmax()]}"
                )
    return delays


def _overlap(samples: ComplexArray, delays: IntArray) -> ComplexArray:
    count = samples.shape[1] - np.ptp(delays)
    return np.array(
        [row[k:][:count] for row, k in zip(samples, delays - delays.min(), strict=True)]
    )


def _spectra(samples: ComplexArray) -> tuple[ComplexArray, FloatArray]:
    """(stretches, chains, bins) and the bins' frequencies. The taper keeps a delay circular."""
    size = samples.shape[1] // _STRETCHES
    edge = np.minimum(np.minimum(np.arange(size), np.arange(size)[::-1]) / (size / 8), 1)
    parts = samples[:, : size * _STRETCHES].reshape(len(samples), _STRETCHES, size).swapaxes(0, 1)
    return fft.fft(parts * np.sin(np.pi / 2 * edge) ** 2), fft.fftfreq(size)


def _fractions(cross: ComplexArray, frequencies: FloatArray) -> FloatArray:
    """The delay that maximises each row's correlation, by Newton's method from a coarse grid."""
    turn, trials = 2j * np.pi * frequencies, np.linspace(-2, 2, 17)
    delay = trials[np.abs(cross @ np.exp(np.outer(turn, trials))).argmax(axis=-1)]
    for _ in range(4):
        turned = cross * np.exp(delay[..., None] * turn)
        value, slope, bend = (turned @ turn**k for k in range(3))
        curvature = np.abs(slope) ** 2 + (value.conj() * bend).real
        delay = delay - np.clip((value.conj() * slope).real / np.minimum(curvature, -1e-300), -1, 1)
    return delay


def _gains(covariance: ComplexArray) -> FloatArray:
    """Against chain 0. Noise adds to a chain's own power, but not to its product with a third."""
    chains, size = covariance.shape[-1], np.abs(covariance)
    if chains == 2:
        return np.sqrt(size[..., [0, 1], [0, 1]] / size[..., :1, 0])
    third = ~np.eye(chains, dtype=bool) & (np.arange(chains) > 0)
    return (size * third).sum(axis=-1) / (size[..., :1, :] * third).sum(axis=-1)


def _jackknife(without_each: FloatArray) -> FloatArray:
    return np.sqrt((_STRETCHES - 1) * without_each.var(axis=0))


def _without_echoes(
    spectra: ComplexArray, frequencies: FloatArray, found: Calibration, expected: ComplexArray
) -> Calibration:
    """An echo makes the chains' ratios ripple over frequency. While it is weaker than the direct
    path, the mean of their logarithms is that path's alone. `spectra` are without the delays."""
    stretches, chains, bins = spectra.shape
    width = -(-bins // max(min(_BANDS, _MOST_PRODUCTS // chains**2), 1))
    kept = np.argsort(frequencies)[: bins // width * width]
    bands = spectra[..., kept].reshape(stretches, chains, -1, width).transpose(2, 1, 0, 3)
    halves = (bands[:, :, k::2].reshape(len(bands), chains, -1) for k in (0, 1))
    covariances = np.array([half @ hermitian(half) for half in halves])
    shared = np.abs(covariances.sum(axis=0)[:, 1:, 0])
    own = np.sqrt(np.einsum("hbii->bi", covariances).real) + 1e-150
    heard = (shared / own[:, 1:] / own[:, :1]).mean(axis=1) > _COHERENT
    heard &= shared.sum(axis=1) > _OCCUPIED * np.quantile(shared.sum(axis=1), 0.95)
    if heard.sum() < _FEWEST_BANDS:
        return found
    covariances, as_found = (
        covariances[:, heard],
        found.gain * np.exp(1j * found.phase) * expected / expected[0],
    )
    logs = np.log(_gains(covariances) / np.abs(as_found)) + 1j * np.angle(
        covariances[..., 0] / as_found
    )
    mean = logs.mean(axis=(0, 1))
    # What both halves of the capture show is no noise.
    ripple = np.sqrt(np.maximum(((logs[0] - mean) * (logs[1] - mean).conj()).real.mean(axis=0), 0))
    chance = np.abs(logs[0] - logs[1]).std(axis=0) * 3 / heard.sum() ** 0.25
    if not (ripple > np.maximum(chance, _LEAST_RIPPLE)).any():
        return found
    spectrum = (np.abs(fft.fft((logs - mean).mean(axis=0), axis=0)) ** 2).sum(axis=1)
    cycles = max(abs(fft.fftfreq(heard.sum(), 1 / heard.sum())[spectrum.argmax()]), 1)
    left = ripple / (np.pi * cycles)  # in the mean, by a part of a cycle
    if cycles == 1:  # or less, and then it does not average out
        left = ripple
    if left.max() > _NOTABLE:
        warn(
            f"the chains differ by {np.degrees(ripple.max()):.0f}° RMS over the band, from an echo "
            f"or from unequal filters; this may leave them {np.degrees(left.max()):.1f}° off"
        )
    return replace(
        found,
        gain=found.gain * np.exp(mean.real),
        gain_std=np.hypot(found.gain_std, found.gain * left),
        phase=np.angle(np.exp(1j * (found.phase + mean.imag))),
        phase_std=np.hypot(found.phase_std, left),
        delay_std=np.hypot(found.delay_std, left / heard.mean()),
    )


def measure_calibration(
    samples: ComplexArray, expected: ComplexArray, over_the_air: bool
) -> Calibration:
    """samples: (chains, count). expected: what equal chains would hear of the source."""
    if len(samples) < 2 or samples.shape[1] < _SHORTEST:
        raise ValueError(
            f"calibration needs 2 or more chains of {_SHORTEST} samples, not {samples.shape}"
        )
    if not np.isfinite(samples).all():
        raise ValueError("the capture holds NaN or infinite samples")
    samples = samples - samples.mean(axis=1, keepdims=True, dtype=complex).astype(samples.dtype)
    whole = _whole_delays(samples)
    if samples.shape[1] - np.ptp(whole) < _SHORTEST:
        raise ValueError("the chains overlap too little; make a longer capture")
    spectra, frequencies = _spectra(_overlap(samples, whole))
    shared = np.abs((spectra[:, 1] * spectra[:, 0].conj()).sum(axis=0)) ** 2
    centre = np.average(frequencies, weights=shared)
    is_tone = (
        np.average((frequencies - centre) ** 2, weights=shared)
        < max(_NARROW, 2 * frequencies[1]) ** 2
    )
    if is_tone:
        warn("the signal is a tone, which tells no delay; the result holds at its frequency only")
        whole, (spectra, frequencies) = 0 * whole, _spectra(samples)

    def leaving_out(each: ComplexArray) -> ComplexArray:
        """The sum over the stretches, and then that without each one."""
        total = each.sum(axis=0, keepdims=True)
        return np.concatenate([total, total - each])

    fraction = np.zeros((1 + _STRETCHES, len(samples)))
    common = np.ones(fraction.shape, complex)
    for chain in range(1, len(samples)):
        cross = leaving_out(spectra[:, chain] * spectra[:, 0].conj())
        fraction[:, chain] = 0 if is_tone else _fractions(cross, frequencies)
        common[:, chain] = (
            cross * np.exp(2j * np.pi * fraction[:, chain, None] * frequencies)
        ).sum(axis=1)
    spectra = spectra * np.exp(2j * np.pi * fraction[0, :, None] * frequencies)
    gain = _gains(leaving_out(spectra @ spectra.conj().swapaxes(1, 2))) / np.abs(
        expected / expected[0]
    )
    found = Calibration(
        gain=gain[0],
        gain_std=_jackknife(gain[1:]),
        phase=np.angle(common[0] * expected[0] / expected),
        phase_std=_jackknife(np.angle(common[1:] / common[0])),
        delay=whole + fraction[0],
        delay_std=np.full(len(samples), np.nan) if is_tone else _jackknife(fraction[1:]),
    )
    return (
        _without_echoes(spectra, frequencies, found, expected)
        if over_the_air and not is_tone
        else found
    )
