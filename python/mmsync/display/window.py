# SPDX-License-Identifier: GPL-3.0-or-later
"""The monitor's widget."""

import html
import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

# GNU Radio's widgets are PyQt5's, and cannot share a process with the Qt 6 that pyqtgraph prefers.
with suppress(ImportError):
    import PyQt5  # noqa: F401

try:
    import pyqtgraph as pg
    from pyqtgraph.Qt import QtCore, QtWidgets
except ImportError as error:
    raise ImportError(
        "the monitor needs pyqtgraph and PyQt5: apt install python3-pyqtgraph python3-pyqt5, "
        "or pip install 'gr-mmsync[monitor]'"
    ) from error

from ..dsp.checks import ComplexArray, FloatArray
from ..dsp.flags import ADVICE
from ..dsp.units import prefixed, snr_text, with_error
from ..io.reports.records import Record, cfo_text, payload_holds
from .updates import SYMBOLS_SHOWN, Trace, Update

_COLOURS = ("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#17becf")
_INK, _FLAGGED = "#303030", "#d62728"
_OF_TRAININGS = [colour for colour in _COLOURS if colour != _FLAGGED]
_SHORTEST_PAUSE = 0.1  # seconds between looks
_MOST_BUSY = 0.05  # of the time. Drawing holds Python's lock, which a receiver's block also needs.
_EQUAL_SHARE = 1000  # pixels that each pane asks for, whatever its title's width
_TAPS_RANGE = 40  # dB
_TICK_PIXELS = 65  # between an axis's labels, at most


def application() -> Any:
    return pg.mkQApp("mmsync")


def _faults(record: Record) -> set[str]:
    """The flags to show in red. An ambiguous path does a sweep's beams no harm."""
    return set(record.get("flags", ())) - ({"ambiguous-angle"} if "paths" in record else set())


def _chain_colours(count: int) -> list[str]:
    return [_COLOURS[chain % len(_COLOURS)] for chain in range(count)]


class _ValueAxis(pg.AxisItem):
    def tickSpacing(self, low: float, high: float, size: float) -> list[tuple[float, float]]:
        """At least two labelled ticks. In a short pane, pyqtgraph's own choice may leave one."""
        widest = (abs(high - low) or 1) / max(size / _TICK_PIXELS, 2)
        decade = 10.0 ** math.floor(math.log10(widest))
        return [(max(step * decade for step in (1, 2, 5) if step * decade <= widest * 1.001), 0)]


class _Pane:
    """Points with error bars."""

    def __init__(self, title: str, along: str) -> None:
        self.plot = plot = pg.PlotItem(enableMenu=False, axisItems={"left": _ValueAxis("left")})
        plot.setTitle(title, color=_INK)
        plot.setMouseEnabled(False, False)
        plot.hideButtons()
        plot.showGrid(y=True, alpha=0.15)
        for side in ("left", "bottom"):
            plot.getAxis(side).setPen(_INK)
            plot.getAxis(side).setTextPen(_INK)
            plot.getAxis(side).enableAutoSIPrefix(False)
        plot.getAxis("left").setWidth(62)
        self._labels: dict[str, str] = {}
        self.label("bottom", along)
        self._bars = pg.PlotCurveItem(pen=pg.mkPen("#909090"), connect="pairs")
        self._points = pg.ScatterPlotItem(pen=None)
        self._brushes = {colour: pg.mkBrush(colour) for colour in (*_COLOURS, _INK, _FLAGGED)}
        plot.addItem(self._bars)
        plot.addItem(self._points)

    def label(self, side: str, text: str) -> None:
        if self._labels.get(side) != text:  # each change lays the window out anew
            self._labels[side] = text
            self.plot.setLabel(side, text, color=_INK)
            self.plot.getAxis(side).resizeEvent()  # which centres it

    def show(
        self, x: FloatArray, y: FloatArray, ends: FloatArray, colours: list[str], size: int
    ) -> None:
        """`ends` is (2, points): where each bar begins and ends."""
        seen = np.flatnonzero(np.isfinite(y))
        self._bars.setData(np.repeat(x[seen], 2), np.nan_to_num(ends[:, seen].T.ravel()))
        self._points.setData(
            x[seen], y[seen], brush=[self._brushes[colours[k]] for k in seen], size=size
        )

    def show_points(self, x: FloatArray, y: FloatArray) -> None:
        self._points.setData(x, y, brush=self._brushes[_COLOURS[0]], size=3)

    def show_errors(
        self, x: FloatArray, y: FloatArray, error: FloatArray, colours: list[str], size: int
    ) -> None:
        self.show(x, y, np.array([y - error, y + error]), colours, size)

    def count_along(self, first: int, last: int) -> None:
        step = math.ceil((last - first + 1) / 9)
        self.plot.getAxis("bottom").setTicks(
            [[(k, str(k)) for k in range(first, last + 1) if k % step == 0]]
        )
        self.plot.setXRange(first - 0.5, last + 0.5, padding=0)


class _Canvas(pg.GraphicsLayoutWidget):
    painting = 0.0  # seconds, since it was last set to 0

    def paintEvent(self, event: Any) -> None:
        began = time.thread_time()
        super().paintEvent(event)
        self.painting += time.thread_time() - began


class Window(QtWidgets.QWidget):
    """Asks `look` for an update a few times a second. `frames` is how many the CFO's pane shows."""

    def __init__(self, look: Callable[[], Update], frames: int, title: str = "") -> None:
        super().__init__()
        self._look, self.trace, self._title = look, Trace(frames), title
        self.setWindowTitle(title or "mmsync")
        self.status, self.warnings = QtWidgets.QLabel(), QtWidgets.QLabel()
        self._canvas = _Canvas()
        self._canvas.setBackground("w")
        self._canvas.setMinimumSize(520, 300)
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(4, 4, 4, 4)
        for label in (self.status, self.warnings):
            label.setTextFormat(QtCore.Qt.TextFormat.RichText)
            # Or the window would grow and shrink with the text.
            label.setSizePolicy(
                QtWidgets.QSizePolicy.Policy.Ignored, QtWidgets.QSizePolicy.Policy.Fixed
            )
            layout.addWidget(label)
        layout.addWidget(self._canvas, 1)
        self.panes = {
            "cfo": _Pane("CFO", "time (s)"),
            "direction": _Pane("Arrival", "time (s)"),
            "snr": _Pane("SNR", "chain"),
            "phase": _Pane("Phase from chain 0", "chain"),
            "taps": _Pane("Channel", "delay (samples)"),
            "symbols": _Pane("Symbols", "I"),
        }
        for name, unit in (
            ("direction", "degrees"),
            ("snr", "dB"),
            ("phase", "rad"),
            ("taps", "dB"),
            ("symbols", "Q"),
        ):
            self.panes[name].label("left", unit)
        self.panes["symbols"].plot.setAspectLocked()
        self.symbols: ComplexArray | None = None  # those that are shown
        self._trainings: dict[str, int] = {}
        self._shown: list[list[str]] = []
        self._arrange([["cfo"], ["snr", "phase", "taps"]])
        self._timer = QtCore.QTimer(self, singleShot=True, timeout=self.refresh)
        self.refresh()

    def refresh(self) -> None:
        began, update = time.thread_time(), self._look()
        self.trace.add(update)
        if update.symbols is not None:
            self._draw_symbols(update.symbols[:: -(-len(update.symbols) // SYMBOLS_SHOWN) or 1])
        if self.trace.records and (update.records or update.symbols is not None):
            self._draw(self.trace.records[-1])
        self._tell()
        spent = time.thread_time() - began + self._canvas.painting
        self._canvas.painting = 0.0
        self._timer.start(round(1e3 * max(spent / _MOST_BUSY, _SHORTEST_PAUSE)))

    def _arrange(self, rows: list[list[str]]) -> None:
        if rows == self._shown:
            return
        self._shown = rows
        for inner in list(self._canvas.ci.items):
            inner.clear()
        self._canvas.ci.clear()
        for number, names in enumerate(filter(None, rows)):
            inner = self._canvas.ci.addLayout(number, 0)
            inner.setContentsMargins(0, 0, 0, 0)
            for column, name in enumerate(names):
                inner.addItem(self.panes[name].plot)
                inner.layout.setColumnPreferredWidth(column, _EQUAL_SHARE)

    def _draw(self, newest: Record) -> None:
        chains = len(newest.get("chain_snr_unbiased", ()))
        over_time = ["cfo", *["direction"] * ("arrival_deg" in newest)]
        upper = over_time + ["symbols"] * (self.symbols is not None)
        self._arrange([upper, ["snr", *["phase"] * (chains > 1), "taps"] if chains else []])
        self._draw_history(over_time)
        if chains:
            self._draw_chains(newest, chains)
            self._draw_taps(np.reshape(newest["response"], (chains, newest["taps"], 2)))

    def _colour(self, record: Record) -> str:
        """Each training has its own."""
        if "training" not in record:
            return _INK
        place = self._trainings.setdefault(record["training"], len(self._trainings))
        return _OF_TRAININGS[place % len(_OF_TRAININGS)]

    def _draw_history(self, names: list[str]) -> None:
        column = self.trace.column
        timed, in_hertz = (np.isfinite(column(name)).all() for name in ("time", "cfo_hz"))
        x = column("time") if timed else column("start")
        x, along = x - x[-1], "s" if timed else "samples"
        if timed and x[0] > -0.1:
            x, along = 1e3 * x, "ms"
        colours = [_FLAGGED if _faults(each) else self._colour(each) for each in self.trace.records]
        cfo, error = map(column, ("cfo_hz", "cfo_std_hz") if in_hertz else ("cfo", "cfo_std"))
        scale, unit = prefixed(np.abs(cfo).max()) if in_hertz else (1, "cycles/sample")
        self.panes["cfo"].label("left", unit)
        self.panes["cfo"].show_errors(x, cfo / scale, error / scale, colours, 4)
        if "direction" in names:
            self.panes["direction"].show_errors(
                x, column("arrival_deg"), column("arrival_std_deg"), colours, 4
            )
        for name in names:
            self.panes[name].label("bottom", f"from the newest frame ({along})")

    def _draw_symbols(self, symbols: ComplexArray) -> None:
        self.symbols = symbols
        self.panes["symbols"].show_points(symbols.real, symbols.imag)
        self.panes["symbols"].plot.setRange(xRange=(-1.5, 1.5), yRange=(-1.5, 1.5))

    def _draw_chains(self, newest: Record, chains: int) -> None:
        x, colours = np.arange(chains, dtype=float), _chain_colours(chains)
        snr, error = np.array(newest["chain_snr_unbiased"]), np.array(newest["chain_snr_std"])
        snr = np.where(snr > error, snr, np.nan)  # decibels mean nothing for a chain in the noise
        level = 10 * np.log10(snr)
        self.panes["snr"].show_errors(x, level, 10 / np.log(10) * error / snr, colours, 7)
        # In steps of 10 dB, so that the axis stands still.
        low, high = np.nanmin([*level - 1, 0]), np.nanmax([*level + 1, 10])
        self.panes["snr"].plot.setYRange(10 * math.floor(low / 10), 10 * math.ceil(high / 10))
        phase = np.array([newest["relative_phase"], newest["relative_phase_std"]])
        self.panes["phase"].show_errors(x, phase[0], phase[1], colours, 7)
        self.panes["phase"].plot.setYRange(-np.pi, np.pi)
        for name in ("snr", "phase"):
            self.panes[name].count_along(0, chains - 1)

    def _draw_taps(self, response: FloatArray) -> None:
        """Against the strongest tap; each chain's stems stand a little apart."""
        power = (response[: len(_COLOURS)] ** 2).sum(axis=-1) + 1e-300
        chains, taps = power.shape
        level = 10 * np.log10(power / power.max()).ravel()
        level[level < -_TAPS_RANGE] = np.nan
        delays = np.arange(taps) - (taps - 1) // 2
        x = (delays + 0.6 * (np.arange(chains)[:, None] - (chains - 1) / 2) / chains).ravel()
        pane, colours = self.panes["taps"], np.repeat(_chain_colours(chains), taps).tolist()
        pane.show(x, level, np.array([np.full(len(x), -_TAPS_RANGE), level]), colours, 5)
        pane.plot.setYRange(-_TAPS_RANGE, 5, padding=0)
        pane.count_along(min(int(delays[0]), -2), max(int(delays[-1]), 2))

    def _tell(self) -> None:
        trace = self.trace
        things = "sweeps" if trace.records and "paths" in trace.records[-1] else "frames"
        parts = [f"<b>{html.escape(self._title)}</b>"] if self._title else []
        if not trace.records:
            parts.append("no frame yet")
        elif trace.silence:
            parts.append(_coloured(f"no frame for {trace.silence:.0f} s", _FLAGGED))
        else:
            if "training" in (newest := trace.records[-1]):
                parts.append(_coloured(str(newest["training"]), self._colour(newest)))
            parts += _readings(newest)
            parts += [f"{float(f'{rate:.3g}'):,g} {things}/s"] if (rate := trace.frame_rate) else []
        self.status.setText(" &nbsp; · &nbsp; ".join(parts))
        now = _faults(trace.records[-1]) if trace.records else set()
        counts = [
            _coloured(f"{flag} {count:,}", _FLAGGED if flag in now else _INK)
            for flag, count in trace.flags.most_common()
        ]
        self.warnings.setText(f"{trace.frames:,} {things}; flagged: {', '.join(counts) or 'none'}")
        advice = (
            f"<p><b>{flag}</b>: {ADVICE[flag]}.</p>" for flag in trace.flags if flag in ADVICE
        )
        self.warnings.setToolTip("".join(advice))


def _coloured(text: str, colour: str) -> str:
    return f"<span style='color:{colour}'>{html.escape(text)}</span>"


def _readings(record: Record) -> list[str]:
    parts = ["CFO " + cfo_text(record)]
    if "snr_std" in record:
        parts.append("SNR " + snr_text(record["snr_unbiased"], record["snr_std"], " dB"))
    if payload_holds(record):
        parts.append(f"EVM {record['evm_db']:.1f} dB")
    if "beam_snr_db" in record:
        parts.append(f"SNR on the best beams {record['beam_snr_db']:.1f} dB")
    if "arrival_deg" in record:
        angle, error = (np.ravel(record[name])[0] for name in ("arrival_deg", "arrival_std_deg"))
        parts.append(f"from {with_error(angle, error)}°")
    return parts
