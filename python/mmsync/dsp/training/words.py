# SPDX-License-Identifier: GPL-3.0-or-later
"""Trainings that people have as bits, or as the values of subcarriers."""

import re

import numpy as np

from ..checks import MAX_TRAINING, ComplexArray, FloatArray, IntArray, one_of, whole_number
from ..payload.constellations import NAMED, Constellation

_BARKER = {3: "110", 4: "1101", 5: "11101", 7: "1110010", 11: "11100010010"}
_BARKER[13] = "1111100110101"


def symbols_of_bits(values: IntArray, constellation: str = "bpsk") -> ComplexArray:
    """Mapped as a payload's are, with each symbol's highest bit first."""
    points = Constellation.of(one_of("constellation", constellation, *NAMED))
    if len(values) % points.bits:
        raise ValueError(
            f"{constellation} takes {points.bits} bits a symbol, but there are {len(values)} bits"
        )
    return points.by_label[values.reshape(-1, points.bits) @ 2 ** np.arange(points.bits)[::-1]]


def _digits(text: str, base: int, prefix: str) -> IntArray:
    digits = re.sub(rf"(?:^|(?<=[\s_])){prefix}|[\s_]", "", str(text).lower())
    if not digits or set(digits) - set("0123456789abcdef"[:base]):
        raise ValueError(f"{text!r} must be made of the digits 0 to {base - 1:X}")
    return np.array([int(digit, base) for digit in digits])


def bits(word: str, constellation: str = "bpsk") -> ComplexArray:
    return symbols_of_bits(_digits(word, 2, "0b"), constellation)


def hexadecimal(word: str, constellation: str = "bpsk") -> ComplexArray:
    each = _digits(word, 16, "0x")[:, None] >> np.arange(3, -1, -1) & 1
    return symbols_of_bits(each.ravel(), constellation)


def barker(length: int = 13) -> FloatArray:
    if length not in _BARKER:
        raise ValueError(f"a Barker code's length is one of {', '.join(map(str, _BARKER))}")
    return 2.0 * _digits(_BARKER[length], 2, "0b") - 1


def ofdm_symbols(bins: ComplexArray, fft: int, cp: int) -> ComplexArray:
    """Of (symbols, subcarriers) in rising frequency, centred on 0 Hz. An even count below `fft`
    leaves out subcarrier 0."""
    count = bins.shape[1]
    if count > (fft := whole_number("fft", fft, 2, MAX_TRAINING // len(bins))):
        raise ValueError(f"{count} subcarriers do not fit fft={fft}; give a row for each symbol")
    places = np.arange(count) - count // 2
    if count % 2 == 0 and count < fft:
        places += places >= 0
    spectrum = np.zeros((len(bins), fft), complex)
    spectrum[:, places] = bins
    return np.fft.ifft(spectrum)[:, np.arange(-whole_number("cp", cp, 0, fft), fft)].ravel()
