# SPDX-License-Identifier: GPL-3.0-or-later
"""802.11a, and with it 802.11g's OFDM and 802.11p: the subcarriers and the SIGNAL field."""

from types import MappingProxyType
from typing import Any

import numpy as np

from ...checks import ComplexArray, FloatArray, IntArray
from ...training import sequences
from ..constellations import Constellation
from .standard import ReadableLayout, Told

# By the RATE field, from R1 on: the constellation and the code rate.
_RATES = {
    (1, 1, 0, 1): ("bpsk", 1 / 2),
    (1, 1, 1, 1): ("bpsk", 3 / 4),
    (0, 1, 0, 1): ("qpsk", 1 / 2),
    (0, 1, 1, 1): ("qpsk", 3 / 4),
    (1, 0, 0, 1): ("qam16", 1 / 2),
    (1, 0, 1, 1): ("qam16", 3 / 4),
    (0, 0, 0, 1): ("qam64", 2 / 3),
    (0, 0, 1, 1): ("qam64", 3 / 4),
}
_SERVICE_AND_TAIL, _MOST_BYTES = 22, 4095
_SUBCARRIER_OF = 3 * (np.arange(48) % 16) + np.arange(48) // 16  # each coded bit of SIGNAL
# The code's two outputs as ±1, by its last seven inputs with the newest in the highest bit.
_CODED = np.array(
    [[(inputs & taps).bit_count() % 2 * 2 - 1 for inputs in range(128)] for taps in (0o133, 0o171)]
)
# Nats that one bit may weigh, and that the decoder may overrule in all. That is three wrong bits;
# a random field has about seven.
_SUREST_BIT, _MOST_OVERRULED = 8.0, 28.0


def wifi_carriers() -> dict[str, Any]:
    """As `Layout`'s keywords. The pilots' signs follow the scrambler, x^7 + x^4 + 1."""
    bits, pilots = [1] * 7, [-21, -7, 7, 21]
    while len(bits) < 7 + 127:
        bits.append(bits[-7] ^ bits[-4])
    data = [k for k in range(-26, 27) if k and k not in pilots]
    values = np.outer(1 - 2 * np.array(bits[7:]), [1, 1, 1, -1])
    return {"fft": 64, "cp": 16, "data": data, "pilots": pilots, "pilot_values": values}


def _viterbi(ratios: FloatArray) -> tuple[IntArray, FloatArray]:
    """The 24 bits that end in state 0, from (frames, 24, 2); and the nats that they overrule."""
    frames, branches = np.arange(len(ratios)), ratios @ _CODED
    metrics, choices = np.where(np.arange(64), -np.inf, np.zeros((len(ratios), 1))), []
    for step in range(24):
        paths = np.tile(metrics, 2) + branches[:, step]
        choices.append(paths[:, 1::2] > paths[:, ::2])
        metrics = np.maximum(paths[:, 1::2], paths[:, ::2])
    bits, state = np.empty((len(ratios), 24), int), np.zeros(len(ratios), int)
    for step in reversed(range(24)):
        bits[:, step], state = state >> 5, 2 * state % 64 + choices[step][frames, state]
    return bits, (np.abs(ratios).sum(axis=(1, 2)) - metrics[:, 0]) / 2


class Wifi(ReadableLayout):
    name, constellations = "80211a", ("bpsk", "qpsk", "qam16", "qam64")
    most_blocks = -(-(_SERVICE_AND_TAIL + 8 * _MOST_BYTES) // 24)
    unread = MappingProxyType({"payload_bytes": 0, "code_rate": 0.0})

    def __init__(self) -> None:
        super().__init__(**wifi_carriers(), header=1)
        self.preamble = sequences.wifi_preamble()

    def _read(self, headers: ComplexArray, variances: FloatArray) -> list[Told | None]:
        ratios = np.clip(4 * headers.real / variances, -_SUREST_BIT, _SUREST_BIT)
        fields, overruled = _viterbi(ratios[:, _SUBCARRIER_OF].reshape(-1, 24, 2))
        counts = fields[:, 5:17] @ 2 ** np.arange(12)
        holds = (fields[:, 4] == 0) & (fields.sum(axis=1) % 2 == 0) & (counts > 0)
        holds &= (fields[:, 3] == 1) & (overruled < _MOST_OVERRULED)
        rows = zip(fields[:, :4].tolist(), counts.tolist(), holds.tolist(), strict=True)
        return [self._told(*_RATES[tuple(rate)], count) if ok else None for rate, count, ok in rows]

    def _told(self, name: str, code_rate: float, count: int) -> Told:
        points = Constellation.of(name)
        blocks = -(-(_SERVICE_AND_TAIL + 8 * count) // round(48 * points.bits * code_rate))
        return Told(blocks, points, fields={"payload_bytes": count, "code_rate": code_rate})

    def _header(self, blocks: int, points: Constellation) -> ComplexArray:
        """At the lowest code rate, with as many bytes as fit."""
        self._check_sent(blocks, points, self.most_blocks)
        rate = next(rate for rate, (name, _) in _RATES.items() if name == points.name)
        in_a_block = round(48 * points.bits * _RATES[rate][1])
        self._check_sent(blocks, points, self._told(*_RATES[rate], _MOST_BYTES).blocks)
        if (count := min((blocks * in_a_block - _SERVICE_AND_TAIL) // 8, _MOST_BYTES)) < 1:
            raise ValueError("one block of bpsk is too short for a byte of 80211a")
        bits = np.r_[rate, 0, count >> np.arange(12) & 1]
        inputs = np.convolve(np.r_[bits, bits.sum() % 2, [0] * 6], 2 ** np.arange(7)[::-1])[:24]
        return _CODED[:, inputs].T.ravel()[np.argsort(_SUBCARRIER_OF)] + 0j
