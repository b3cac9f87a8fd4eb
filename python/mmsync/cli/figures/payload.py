# SPDX-License-Identifier: GPL-3.0-or-later
"""--plot's panels of the payloads: each stream's symbols, and where their errors lie."""

from typing import Any

import numpy as np

from ..._kernels import EvenSample
from ...io.reports.payloads import Errors, errors_of, in_decibels, streams_of
from ...io.reports.records import Record, payload_holds

_MOST_BURSTS, _MOST_SYMBOLS = 32, 4096  # that are kept, and of each stream in them
_MOST_POINTS, _MOST_PLACES, _MOST_STREAMS = 8000, 256, 8
_SIDE_BY_SIDE = 4  # constellations
_LEAST_RANGE = 6.0  # dB


def _mean(parts: list[Errors]) -> Errors:
    places = np.unique(np.concatenate([each.places for each in parts]))
    sums, counts = np.zeros((2, len(parts[0].means), len(places)))
    for each in parts:
        own = np.searchsorted(places, each.places)
        sums[:, own] += np.nan_to_num(each.means)
        counts[:, own] += np.isfinite(each.means)
    return Errors(places, np.where(counts, sums / np.maximum(counts, 1), np.nan))


class PayloadPanels:
    """Lost payloads would hide the others, so they show only if there are no others."""

    def __init__(self) -> None:
        self._bursts = {held: EvenSample(_MOST_BURSTS) for held in (True, False)}
        self._streams, self._is_ofdm = 1, False

    def add(self, record: Record) -> None:
        if "symbols" not in record:
            return
        streams, bursts = streams_of(record), self._bursts[payload_holds(record)]
        self._streams, self._is_ofdm = len(streams), "data_subcarriers" in record
        if bursts.count % bursts.stride:  # it would not be kept
            bursts.add(None)
            return
        flat = streams.reshape(len(streams), streams[0].size)
        kept = flat[:, :: -(-flat.shape[1] // _MOST_SYMBOLS) or 1].copy()
        bursts.add((kept, errors_of(record) if self.needs_a_row else {}))

    @property
    def needs_a_row(self) -> bool:
        """Or else its one constellation stands beside the other panels."""
        return self._is_ofdm or self._streams > 1

    @property
    def _kept(self) -> list[Any]:
        return list(filter(None, self._bursts[bool(self._bursts[True].count)].items))

    def draw_symbols(self, panel: Any, stream: int = 0) -> None:
        symbols = np.concatenate([each[stream] for each, _ in self._kept])
        symbols, held = symbols[symbols != 0], bool(self._bursts[True].count)
        symbols = symbols[:: -(-len(symbols) // _MOST_POINTS) or 1]
        colour = f"C{stream}" if held else "r"
        panel.plot(symbols.real, symbols.imag, ".", color=colour, ms=2, alpha=0.4)
        reach = 1.15 * max(np.quantile(np.abs(np.r_[symbols.real, symbols.imag, 0]), 0.999), 1)
        panel.set(
            xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xlabel="I", ylabel="Q"
        )
        title = f"stream {stream}" if self._streams > 1 else "symbols"
        panel.set_title(title + ", all of flagged payloads" * (not held), fontsize="medium")
        panel.grid(alpha=0.3)

    def _draw_errors(self, panel: Any, along: str) -> None:
        if parts := [errors[along] for _, errors in self._kept if errors]:
            places, levels = in_decibels(_mean(parts), _MOST_PLACES)
            for stream, row in enumerate(levels[:_MOST_STREAMS]):
                panel.plot(places, row, ".-", color=f"C{stream}", lw=1, ms=3)
            low, high = panel.get_ylim()
            spare = max(_LEAST_RANGE - (high - low), 0) / 2
            panel.set_ylim(low - spare, high + spare)
        name = {"block": "OFDM symbol" if self._is_ofdm else "block or symbol"}.get(along, along)
        panel.set(xlabel=name, ylabel="EVM (dB)")
        panel.locator_params("x", integer=True)
        panel.set_title(f"mean of {len(parts)} payload(s)", fontsize="medium")
        panel.grid(alpha=0.3)

    def draw(self, figure: Any, place: Any, side_by_side: bool) -> None:
        shown, alongs = (
            min(self._streams, _MOST_STREAMS),
            ["subcarrier"] * self._is_ofdm + ["block"],
        )
        across = min(shown, _SIDE_BY_SIDE if side_by_side else 2)
        if side_by_side:
            left, right = place.subgridspec(
                1, 2, width_ratios=[min(across, 3), 4.5 - min(across, 3)]
            )
        else:
            left, right = place.subgridspec(2, 1)
        grid = left.subgridspec(-(-shown // across), across)
        for stream in range(shown):
            self.draw_symbols(figure.add_subplot(grid[stream]), stream)
        stacked = not side_by_side or across > 2
        grid = right.subgridspec(*(len(alongs), 1) if stacked else (1, len(alongs)))
        for k, along in enumerate(alongs):
            self._draw_errors(figure.add_subplot(grid[k]), along)
