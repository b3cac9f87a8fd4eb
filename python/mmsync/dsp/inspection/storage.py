# SPDX-License-Identifier: GPL-3.0-or-later
"""How a raw file's samples are stored. The right reading makes them the most predictable."""

import numpy as np

from ..algebra import power_of
from ..checks import ComplexArray
from .spectra import surprise

_FLOATS = {"cf32": "<f4", "cf64": "<f8", "cf32_be": ">f4"}
_INTEGERS = {"ci16": "<i2", "ci8": "i1", "cu8": "u1", "ci16_be": ">i2", "cu16": "<u2"}
_USUAL_FLOATS, _OCTAVES = (1e-12, 1e12), 12  # and the spread of their middle half
_RARE = 0.02  # nats a byte, by which a later format must be better
_CHAINS, _LEAST_SAMPLES = (2, 3, 4, 5, 6, 8, 12, 16), 4096
_UNEVEN, _NEARLY = 0.025, 0.85  # for each chain, as a periodic preamble is uneven over many


def _values(data: bytes, dtype: str) -> ComplexArray:
    return np.frombuffer(data[: len(data) // 16 * 16], dtype)


def _are_floats(values: ComplexArray) -> bool:
    """Other bytes, read as floats, are of every size."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values[values != 0])
        usual = (sizes > _USUAL_FLOATS[0]) & (sizes < _USUAL_FLOATS[1])
    if not len(sizes) or usual.mean() < 0.9:
        return False
    return bool(np.ptp(np.quantile(np.log2(sizes[usual]), [0.25, 0.75])) < _OCTAVES)


def likely_format(data: bytes) -> str:
    for name, dtype in _FLOATS.items():
        if _are_floats(_values(data, dtype)):
            return name

    def nats_a_byte(name: str) -> float:
        samples = _values(data, _INTEGERS[name]).astype(float).view(complex)
        nats = max(surprise(samples, min(64, len(samples) // 4)) + np.log(np.pi * np.e), 0)
        return float(nats / 2 / np.dtype(_INTEGERS[name]).itemsize) + _RARE * (
            name[-3:] in ("_be", "u16")
        )

    return min(_INTEGERS, key=nats_a_byte)


def _unevenness(samples: ComplexArray, chains: int) -> float:
    """Of the power and of the likeness to the next sample, among every so many samples."""
    count = (len(samples) - 1) // chains * chains
    now = samples[:count].reshape(-1, chains)
    after = samples[1 : count + 1].reshape(-1, chains)
    now, after = now - now.mean(axis=0), after - after.mean(axis=0)
    power, alike = power_of(now).mean(axis=0), (after * now.conj()).mean(axis=0)
    return float((power.var() + alike.var()) / (power.mean() ** 2 + 1e-300))


def likely_chains(samples: ComplexArray) -> int:
    """That are interleaved in one row. They differ in gain and phase far more than a pulse's
    samples do."""
    if len(samples) < _LEAST_SAMPLES or not samples.any():
        return 1
    uneven = {chains: _unevenness(samples, chains) for chains in _CHAINS}
    least = _NEARLY * max(uneven.values())  # every multiple of the count is as uneven
    return next(
        (chains for chains in _CHAINS if uneven[chains] > max(least, _UNEVEN * max(chains, 4))), 1
    )
