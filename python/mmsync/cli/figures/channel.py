# SPDX-License-Identifier: GPL-3.0-or-later
"""--plot's panels of the channel: its delay profile, its response, and its delay-Doppler map."""

from typing import Any

import numpy as np

from ...dsp.algebra import power_of
from ...dsp.checks import ComplexArray
from ...dsp.estimation.result import centred
from ...dsp.summary.doppler import delay_doppler
from ...dsp.units import prefixed
from ...io.reports.records import PACKET_ARRAYS, Record
from ...io.reports.responses import levels_by_frequency, rate_of, tap_noise, taps_of

_MOST_FRAMES, _MOST_TAPS = 256, 2**22  # that are kept, from the first on
_MOST_CHAINS, _FREQUENCIES = 10, 256
_STYLES = "-", "--", "-.", ":"  # of the transmit chains
_MAP_RANGE, _MAP_COLUMNS = 50, 200  # dB; pixels
_FEW_TAPS = 130  # up to so many are drawn as stems


class ChannelPanels:
    def __init__(self) -> None:
        self._taps: list[ComplexArray] = []
        self._records: list[Record] = []
        self._kept = 0

    def add(self, record: Record) -> None:
        if len(self._taps) < _MOST_FRAMES and self._kept < _MOST_TAPS:
            self._taps.append(taps_of(record)[1])
            self._kept += self._taps[-1].size
            is_first = not any("response" in each and not each["flags"] for each in self._records)
            wanted = record if is_first else ("start", "flags", "length", "noise_var_unbiased")
            self._records.append(
                {name: record[name] for name in wanted if name not in PACKET_ARRAYS}
            )

    @property
    def is_worth_showing(self) -> bool:
        """One tap from one transmit chain has neither a profile nor a response to speak of."""
        return bool(np.median([each[0].size for each in self._taps]) > 1)

    def draw(self, figure: Any, place: Any, side_by_side: bool) -> None:
        """Flagged frames are left out, unless all are flagged."""
        used = [k for k, each in enumerate(self._records) if not each["flags"]]
        used = used or list(range(len(self._records)))
        records, width = (
            [self._records[k] for k in used],
            max(self._taps[k].shape[-1] for k in used),
        )
        width = min(max(width, 5), _MOST_TAPS // (len(used) * self._taps[0][..., 0].size) | 1)
        taps = np.array([centred(self._taps[k], width) for k in used])
        taps, rate = taps.reshape(len(used), -1, width), rate_of(records[0])
        delays = np.arange(width) - (width - 1) // 2
        profile, noise = power_of(taps).mean(axis=(0, 1)), np.mean(list(map(tap_noise, records)))
        heard = np.flatnonzero(profile >= min(noise / 4, profile.max()))
        margin = 2 + (heard[-1] - heard[0]) // 30
        shown = slice(max(heard[0] - margin, 0), heard[-1] + margin + 1)
        starts = np.array([each["start"] for each in records], float)
        steady = delay_doppler(starts, taps) if "capture" not in records[0] else None

        count = 2 + bool(steady)
        grid = place.subgridspec(*(1, count) if side_by_side else (count, 1))
        axes = [figure.add_subplot(grid[k]) for k in range(count)]
        scale, unit = _time_unit(rate, np.abs(delays[shown]).max())
        _draw_profile(axes[0], delays[shown] * scale, profile[shown], noise, len(used))
        _draw_response(axes[1], records[0], rate)
        if steady:
            _draw_map(axes[2], delays[shown] * scale, steady[1][:, shown], steady[0], rate)
        for panel in axes[::2]:
            panel.set_xlabel(f"delay ({unit})")


def _time_unit(rate: float | None, samples: float) -> tuple[float, str]:
    if not rate:
        return 1, "samples"
    seconds = samples / rate
    scale, unit = (1e9, "ns") if seconds < 2e-6 else (1e6, "µs") if seconds < 2e-3 else (1e3, "ms")
    return scale / rate, unit


def _draw_profile(panel: Any, delays: Any, profile: Any, noise: float, frames: int) -> None:
    level, floor = 10 * np.log10(profile + 1e-300), 10 * np.log10(noise + 1e-300)
    bottom = max(min(floor - 8, level.max() - 20), level.max() - 90)
    if len(delays) <= _FEW_TAPS:
        panel.vlines(delays, bottom, np.maximum(level, bottom), "C0", lw=1)
        panel.plot(delays, level, "C0o", ms=3)
    else:
        panel.plot(delays, np.maximum(level, bottom - 1), "C0", lw=0.7)
    panel.axhline(floor, color="0.4", ls="--", lw=1, label="noise floor")
    panel.set(ylim=(bottom, level.max() + 5), ylabel="power (dB)")
    panel.set_title(f"delay profile, mean of {frames} frame(s)", fontsize="medium")
    panel.legend(fontsize="small", loc="upper right")
    panel.grid(alpha=0.3)


def _draw_response(panel: Any, record: Record, rate: float | None) -> None:
    frequencies, levels = levels_by_frequency(record, _FREQUENCIES)
    scale, unit = prefixed(rate / 2) if rate else (1, "cycles/sample")
    for chain, rows in enumerate(levels[:_MOST_CHAINS]):
        for tx, (row, style) in enumerate(zip(rows, _STYLES, strict=False)):
            label = f"tx {tx}" if len(rows) > 1 and not chain else None
            panel.plot(
                frequencies * (rate or 1) / scale, row, f"C{chain}{style}", lw=1, label=label
            )
    if np.isfinite(levels).any():
        top = np.nanmax(levels)
        panel.set_ylim(np.clip(np.nanmin(levels) - 2, top - 50, top - 10), top + 2)
    if levels.shape[1] > 1:
        panel.legend(fontsize="x-small", ncol=4, loc="lower center", columnspacing=0.8)
    panel.set(xlabel=f"frequency ({unit})", ylabel="gain (dB)")
    panel.set_title(f"response of the frame at {record['start']}", fontsize="medium")
    panel.grid(alpha=0.3)


def _draw_map(panel: Any, delays: Any, power: Any, period: float, rate: float | None) -> None:
    # Each pixel shows its strongest delay, or a lone ray would vanish among thousands.
    edges = np.arange(0, len(delays), len(delays) // _MAP_COLUMNS + 1)
    level = 10 * np.log10(np.maximum.reduceat(power, edges, axis=1) / power.max() + 1e-30)
    scale, unit = prefixed(rate / period / 2) if rate else (1, "cycles/period")
    reach, half = 0.5 * (rate / period / scale if rate else 1), (delays[1] - delays[0]) / 2
    shift = reach / len(power)
    extent = delays[0] - half, delays[-1] + half, -reach - shift, reach - shift
    image = panel.imshow(
        level,
        extent=extent,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        vmin=-_MAP_RANGE,
        vmax=0,
    )
    panel.figure.colorbar(image, ax=panel, label="dB", pad=0.02)
    panel.set_ylabel(f"Doppler ({unit})")
    panel.set_title("Doppler from the strongest path's", fontsize="medium")
