# SPDX-License-Identifier: GPL-3.0-or-later
"""802.11a from bytes to samples, and from soft bits to bytes; written apart from the package."""

import zlib

import numpy as np
from gnuradio import mmsync
from ofdm_bursts import WIFI_DATA, WIFI_PILOTS

# By Mbit/s: the RATE field, the bits of a symbol, and the coded bits that are kept.
HALF, TWO_THIRDS, THREE_QUARTERS = (1, 1), (1, 1, 1, 0), (1, 1, 1, 0, 0, 1)
RATES = {
    6: ("1101", 1, HALF),
    9: ("1111", 1, THREE_QUARTERS),
    12: ("0101", 2, HALF),
    18: ("0111", 2, THREE_QUARTERS),
    24: ("1001", 4, HALF),
    36: ("1011", 4, THREE_QUARTERS),
    48: ("0001", 6, TWO_THIRDS),
    54: ("0011", 6, THREE_QUARTERS),
}
TAPS = np.array([[1, 0, 1, 1, 0, 1, 1], [1, 1, 1, 1, 0, 0, 1]])  # by delay


def scrambler(first, count):
    """From its first seven bits."""
    bits = list(first)
    while len(bits) < count:
        bits.append(bits[-4] ^ bits[-7])
    return np.array(bits[:count])


def interleaver(bits):
    """Where each coded bit of a symbol goes."""
    count, k, s = 48 * bits, np.arange(48 * bits), max(bits // 2, 1)
    i = count // 16 * (k % 16) + k // 16
    return s * (i // s) + (i + count - 16 * i // count) % s


def coded_symbols(plain, bits, kept):
    """(blocks, 48)."""
    coded = np.transpose([np.convolve(plain, taps)[: len(plain)] % 2 for taps in TAPS]).ravel()
    coded = coded[np.resize(kept, len(coded)) == 1].reshape(-1, 48 * bits)
    rails = coded[:, np.argsort(interleaver(bits))].reshape(len(coded), 48, min(bits, 2), -1)
    side = 2 ** rails.shape[-1]
    levels = 2 * (rails.cumsum(axis=-1) % 2 @ 2 ** np.arange(rails.shape[-1])[::-1]) - side + 1
    return levels @ np.array([1, 1j])[: min(bits, 2)] / np.sqrt((side**2 - 1) / 3 * min(bits, 2))


def signal_field(mbps, count, parity=0):
    bits = [*map(int, RATES[mbps][0]), 0, *(count >> k & 1 for k in range(12))]
    return coded_symbols([*bits, (sum(bits) + parity) % 2, *[0] * 6], 1, HALF)


def data_field(mbps, content):
    _, bits, kept = RATES[mbps]
    plain = np.unpackbits(np.frombuffer(bytes(2) + content, np.uint8), bitorder="little")
    in_a_block = 24 * bits * len(kept) // sum(kept)
    padded = np.pad(plain, (0, 6 + -(len(plain) + 6) % in_a_block))
    mixed = padded ^ scrambler([0, 1, 1, 0, 1, 1, 0], len(padded))
    mixed[len(plain) : len(plain) + 6] = 0
    return coded_symbols(mixed, bits, kept)


def burst(blocks, rate=20e6):
    """The preamble and those (blocks, 48), as the standard's formula gives them at that rate."""
    preamble = mmsync.make_training("80211a", rate=rate)
    time = np.arange(len(preamble), np.ceil((4 + len(blocks)) * 4e-6 * rate - 1e-6)) / rate
    block, within = np.divmod(time + 1e-15 - 16e-6, 4e-6)
    signs = 1 - 2 * scrambler([0, 0, 0, 0, 1, 1, 1], len(blocks))
    cells = np.c_[blocks, np.outer(signs, [1, 1, 1, -1])][block.astype(int)]
    turns = np.outer(within - 0.8e-6, 312.5e3 * np.r_[WIFI_DATA, WIFI_PILOTS])
    return np.r_[preamble, (cells * np.exp(2j * np.pi * turns)).sum(axis=1) / np.sqrt(52)]


def packet(mbps, content):
    """(blocks, 48), with SIGNAL first and a CRC last."""
    content += zlib.crc32(content).to_bytes(4, "little")
    return np.r_[signal_field(mbps, len(content)), data_field(mbps, content)]


def viterbi(ratios):
    """Of (steps, 2), from state 0 to the likeliest."""
    registers = np.arange(128)[:, None] >> np.arange(7) & 1  # by delay
    branches = ratios @ (TAPS @ registers.T % 2)
    metrics, came_from = np.r_[0, np.full(63, -np.inf)], []
    for branch in branches:
        paths = (metrics[np.arange(128) >> 1] + branch).reshape(2, 64)
        came_from.append(paths.argmax(axis=0))
        metrics = paths.max(axis=0)
    state, bits = metrics.argmax(), []
    for oldest in came_from[::-1]:
        bits.append(state & 1)
        state = state >> 1 | oldest[state] << 5
    return np.array(bits[::-1], np.uint8)


def decoded(record):
    """Its bytes, if their CRC holds."""
    name = record["constellation"]
    ratios = mmsync.soft_bits(record["symbols"], record["symbol_noise_var"], name)
    ratios, bits = ratios[..., ::-1] if name == "qpsk" else ratios, ratios.shape[-1]
    coded = ratios.reshape(-1, 48 * bits)[:, interleaver(bits)].ravel()
    kept = {1 / 2: HALF, 2 / 3: TWO_THIRDS, 3 / 4: THREE_QUARTERS}[record["code_rate"]]
    whole = np.zeros(len(coded) * len(kept) // sum(kept))
    whole[np.resize(kept, len(whole)) == 1] = coded
    mixed = viterbi(whole.reshape(-1, 2))
    plain = np.packbits(mixed ^ scrambler(mixed[:7], len(mixed)), bitorder="little")
    content = plain[2 : 2 + record["payload_bytes"]].tobytes()
    return content[:-4] if zlib.crc32(content[:-4]).to_bytes(4, "little") == content[-4:] else None
