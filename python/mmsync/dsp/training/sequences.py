# SPDX-License-Identifier: GPL-3.0-or-later
"""Training sequences, each generated from its definition."""

import math

import numpy as np

from ..checks import MAX_TRAINING, ComplexArray, FloatArray, real_number, whole_number

QPSK = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]) / np.sqrt(2)


def _length(length: int) -> int:
    return whole_number("the training's length", length, 2, MAX_TRAINING)


def random_qpsk(rng: np.random.Generator, count: int) -> ComplexArray:
    return QPSK.take(rng.integers(0, 4, count))


def text_qpsk(text: str, count: int) -> ComplexArray:
    """UTF-8, repeated, highest bit first, mapped as GNU Radio's constellation_qpsk maps it."""
    bits = np.resize(np.unpackbits(np.frombuffer(text.encode(), np.uint8)), (count, 2))
    return (2.0 * bits - 1) @ [1j, 1] / np.sqrt(2)


def qpsk(length: int = 64, seed: int = 0) -> ComplexArray:
    # NumPy promises the same stream in every version for a bit generator's raw output alone.
    quadrant = np.random.PCG64(whole_number("seed", seed, 0)).random_raw(_length(length)) >> 62
    return np.exp(1j * np.pi * (quadrant / 2 + 0.25))


def zadoff_chu(length: int = 63, root: int = 1) -> ComplexArray:
    length = _length(length)
    root = whole_number("root", root, 1, length - 1)
    if math.gcd(root, length) != 1:
        raise ValueError(f"a Zadoff-Chu root must share no factor with the length {length}")
    n = np.arange(length, dtype=np.int64)
    half_turns = n * (n + length % 2) % (2 * length) * root % (2 * length)
    return np.exp(-1j * np.pi * half_turns / length)


def m_sequence(length: int = 63) -> FloatArray:
    from scipy.signal import max_len_seq  # slow to import, and seldom needed

    length = _length(length)
    if length & (length + 1):
        raise ValueError(f"an m-sequence's length is one less than a power of two, not {length}")
    return 1.0 - 2.0 * max_len_seq(length.bit_length())[0]


def _golay_pair(delays: list[int], signs: list[int]) -> tuple[FloatArray, FloatArray]:
    a = np.zeros(sum(delays) + 1)
    a[0] = 1
    b = a
    for delay, sign in zip(delays, signs, strict=True):
        a, b = sign * a + np.roll(b, delay), sign * a - np.roll(b, delay)
    return a, b


def golay(length: int = 64, member: int = 0) -> FloatArray:
    """Member 0 or 1 of a complementary pair."""
    length = _length(length)
    if length & (length - 1):
        raise ValueError(f"a Golay sequence's length is a power of two, not {length}")
    stages = length.bit_length() - 1
    pair = _golay_pair([2**k for k in range(stages)], [1] * stages)
    return pair[whole_number("member", member, 0, 1)]


def _ofdm(
    values: ComplexArray, first_subcarrier: int, fft: float, begin: float = 0, end: float = 1
) -> ComplexArray:
    """The samples from `begin` to `end`, in symbols of `fft` samples, which may be a fraction."""
    fft = real_number("fft", fft, len(values) + 1, MAX_TRAINING // 8)
    n = np.arange(math.ceil(begin * fft - 1e-9), math.ceil(end * fft - 1e-9))
    turn = np.exp(2j * np.pi * n / fft)
    return np.polyval(values[::-1], turn) * np.exp(2j * np.pi * first_subcarrier * n / fft)


def _signs(text: str) -> FloatArray:
    return np.array([{"+": 1.0, "-": -1.0, "0": 0.0}[character] for character in text])


def _wifi_long(fft: float, begin: float) -> ComplexArray:
    tones = _signs("++--++-+-++++++--++-+-++++0+--++-+-+-----++--+-+-++++")
    # The guard is the symbol's second half.
    return _ofdm(
        tones * np.exp(2j * np.pi * (0.5 - begin) * np.arange(-26, 27)),
        -26,
        fft,
        begin,
        begin + 2.5,
    )


def wifi_long_training(fft: float = 64) -> ComplexArray:
    """802.11a: half a symbol of guard, then the long symbol twice."""
    return _wifi_long(fft, 0)


def wifi_preamble(fft: float = 64) -> ComplexArray:
    """802.11a: ten short symbols, then the long training."""
    tones = np.zeros(49, complex)
    tones[::4] = np.sqrt(13 / 6) * (1 + 1j) * _signs("+-+--+0--++++")
    return np.concatenate([_ofdm(tones, -24, fft, 0, 2.5), _wifi_long(fft, 2.5)])


def gnuradio_sync_words() -> ComplexArray:
    """The two OFDM symbols that GNU Radio's `ofdm_tx` sends by default, each with its prefix."""
    first = np.sqrt(2) * _signs("0+0-0+0-0-0-0+0-0+0-0-0-0-0+0-0+0+0+0-0+0+0+0-0+0+0+0")
    second = _signs("----++---+-+++++-----+--+-0+-+++-+++-++++-+---+-+----")
    return np.concatenate([_ofdm(tones, -26, 64, -0.25) for tones in (first, second)])


def dmg_preamble() -> ComplexArray:
    """802.11ad, single carrier: short training and channel estimation fields, a sample a chip."""
    pair = _golay_pair([1, 8, 2, 4, 16, 32, 64], [-1, -1, -1, -1, 1, -1, -1])
    a, b = pair[0][::-1], pair[1][::-1]
    chips = np.concatenate([*[a] * 16, -a, -b, -a, b, -a, -b, a, -b, -a, -b])
    return chips * np.resize([1, 1j, -1, -1j], len(chips))


def dmg_guard() -> FloatArray:
    """802.11ad's Ga64, which stands before each block of a single-carrier payload."""
    return _golay_pair([2, 1, 4, 8, 16, 32], [1, 1, -1, -1, 1, -1])[0][::-1]


def lte_pss(sector: int = 0, fft: float = 128) -> ComplexArray:
    """One OFDM symbol without its cyclic prefix; `sector` is N_ID^(2)."""
    tones = zadoff_chu(63, (25, 29, 34)[whole_number("sector", sector, 0, 2)])
    tones[31] = 0
    return _ofdm(tones, -31, fft)


def nr_pss(sector: int = 0, fft: float = 256) -> ComplexArray:
    """One OFDM symbol without its cyclic prefix, with the SS/PBCH block's centre at 0 Hz."""
    bits = [0, 1, 1, 0, 1, 1, 1]
    while len(bits) < 127:
        bits.append(bits[-3] ^ bits[-7])
    tones = 1.0 - 2.0 * np.roll(bits, -43 * whole_number("sector", sector, 0, 2))
    return _ofdm(tones, -64, fft)
