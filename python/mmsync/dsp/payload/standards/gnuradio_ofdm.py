# SPDX-License-Identifier: GPL-3.0-or-later
"""What GNU Radio's `digital.ofdm_tx` sends with its default carriers and sync words."""

from types import MappingProxyType

import numpy as np

from ...checks import ComplexArray, FloatArray, IntArray
from ...training import sequences
from ..constellations import Constellation
from .standard import ReadableLayout, Told
from .wifi import wifi_carriers

_MOST_BYTES = 4095
_SCRAMBLER = np.array(list("111101100110101011111100000100001100010100111101"), int)
_MOST_WRONG_PADDING = 4  # of the 16 zeros that end a header


def _header_bits(counts: IntArray, numbers: IntArray) -> IntArray:
    """Each field has its lowest bit first. The CRC is x^8 + x^2 + x + 1, from all ones."""
    crc = np.full_like(counts, 0xFF)
    for byte in (counts & 0xFF, counts >> 8, numbers & 0xFF, numbers >> 8):
        crc = crc ^ byte
        for _ in range(8):
            crc = crc << 1 ^ 0x107 * (crc >> 7)
    return (counts | numbers << 12 | crc << 24)[:, None] >> np.arange(48) & 1


class GnuRadioOfdm(ReadableLayout):
    """Its header counts bytes, the CRC-32's among them, but does not name the constellation."""

    name, constellations = "gnuradio-ofdm", ("bpsk", "qpsk", "gr-8psk")
    most_blocks = -(-8 * _MOST_BYTES // 48)
    unread = MappingProxyType({"payload_bytes": 0})

    def __init__(self) -> None:
        super().__init__(**wifi_carriers(), header=1)
        self.preamble = sequences.gnuradio_sync_words()

    def _own(self, points: Constellation) -> Constellation:
        return Constellation.of("gr-8psk") if points.name == "8psk" else points

    def _read(self, headers: ComplexArray, variances: FloatArray) -> list[Told | None]:
        bits = (headers.real > 0).astype(int)
        # `scramble_bits` shows in the padding.
        is_scrambled = (bits ^ _SCRAMBLER)[:, 32:].sum(axis=1) < bits[:, 32:].sum(axis=1)
        bits ^= np.outer(is_scrambled, _SCRAMBLER)
        counts, numbers = (bits[:, :24].reshape(-1, 2, 12) @ 2 ** np.arange(12)).T
        wrong = bits != _header_bits(counts, numbers)
        holds = ~wrong[:, :32].any(axis=1) & (wrong.sum(axis=1) <= _MOST_WRONG_PADDING)
        return [
            Told(bits=8 * count, fields={"payload_bytes": count}) if count else None
            for count in (counts * holds).tolist()
        ]

    def _header(self, blocks: int, points: Constellation) -> ComplexArray:
        self._check_sent(blocks, points, self.most_blocks)
        self._check_sent(blocks, points, _MOST_BYTES // (6 * points.bits))
        return (
            2.0 * _header_bits(np.array([6 * points.bits * blocks]), np.zeros(1, int))[0] - 1 + 0j
        )
