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
    from pyqtgraph.Qt import QtCore, QtGui, QtWidgets
except ImportError as error:
    raise ImportError(
        "the monitor needs pyqtgraph and PyQt5: apt install python3-pyqtgraph python3-pyqt5, "
        "or pip install 'gr-mmsync[monitor]'"
    ) from error

from ..dsp.algebra import power_of
from ..dsp.checks import ComplexArray, FloatArray, IntArray
from ..dsp.flags import ADVICE
from ..dsp.units import prefixed, snr_text, with_error
from ..io.reports.payloads import errors_of, in_decibels, streams_of
from ..io.reports.records import Record, cfo_text, payload_holds
from ..io.reports.responses import levels_by_frequency, rate_of, taps_of
from .updates import SYMBOLS_SHOWN, Trace, Update

_COLOURS = ("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#17becf")
_INK, _FLAGGED = "#303030", "#d62728"
_OF_TRAININGS = [colour for colour in _COLOURS if colour != _FLAGGED]
_ANGLES = {"direction": "arrival", "departure": "departure"}  # the panes, and their fields
_SHORTEST_PAUSE = 0.1  # seconds between looks
_MOST_BUSY = 0.05  # of the time. Drawing holds Python's lock, which a receiver's block also needs.
_EQUAL_SHARE = 1000  # pixels that each pane asks for, whatever its title's width
_TAPS_RANGE = 40  # dB
_MOST_STEMS, _FREQUENCIES, _MOST_CURVES = 256, 256, 16
_MOST_NUMBERS, _MOST_STREAMS = 32, 4
_TICK_PIXELS = 65  # between an axis's labels, at most
_UNIT_PIXELS = 32  # beside them, for the axis's unit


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

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        """With the digits that tell them apart, and room for those. It never narrows again, as
        the panes would jump."""
        digits = max(-math.floor(math.log10(spacing)), 0)
        texts = [f"{round(value, digits) + 0.0:.{digits}f}" for value in values]  # never -0
        widths = map(QtGui.QFontMetrics(self.font()).horizontalAdvance, texts)
        if (needed := max(widths, default=0) + _UNIT_PIXELS) > self.fixedWidth:
            self.setWidth(needed)
        return texts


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
        self._curves: list[Any] = []
        self._numbers: list[Any] = []
        self._cells: Any = None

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

    def show_points(self, x: FloatArray, y: FloatArray, colour: str) -> None:
        self._points.setData(x, y, brush=self._brushes[colour], size=3)

    def show_errors(
        self, x: FloatArray, y: FloatArray, error: FloatArray, colours: list[str], size: int
    ) -> None:
        self.show(x, y, np.array([y - error, y + error]), colours, size)

    def show_curves(self, x: FloatArray, rows: FloatArray, colours: list[str]) -> None:
        while len(self._curves) < len(rows):
            self._curves.append(pg.PlotCurveItem(connect="finite"))
            self.plot.addItem(self._curves[-1])
        for k, curve in enumerate(self._curves):
            curve.setVisible(k < len(rows))
            if k < len(rows):
                curve.setData(x, rows[k], pen=colours[k], connect="finite")

    def show_cells(self, values: FloatArray, low: float, high: float) -> None:
        """(rows, columns), darker the higher, and with their numbers if they are few."""
        if self._cells is None:
            self._cells = pg.ImageItem(axisOrder="row-major")
            self._cells.setLookupTable(
                np.linspace([255, 255, 255], [70, 150, 215], 256, dtype=np.uint8)
            )
            self.plot.addItem(self._cells)
            self.plot.showGrid(y=False)
            self.plot.invertY()
        self._cells.setImage(values, levels=(low, high))
        self._cells.setRect(QtCore.QRectF(-0.5, -0.5, *values.shape[::-1]))
        while len(self._numbers) < values.size <= _MOST_NUMBERS:
            self._numbers.append(pg.TextItem(color=_INK, anchor=(0.5, 0.5)))
            self.plot.addItem(self._numbers[-1])
        for k, text in enumerate(self._numbers):
            text.setText(f"{values.flat[k]:.0f}" if k < values.size <= _MOST_NUMBERS else "")
            text.setPos(*divmod(k, values.shape[1])[::-1])
        self.count_along(0, values.shape[1] - 1)
        self.count_along(0, len(values) - 1, "left")

    def count_along(self, first: int, last: int, side: str = "bottom") -> None:
        least = (last - first + 1) / 9
        decade = 10 ** max(math.floor(math.log10(least)), 0)
        step = min(k * decade for k in (1, 2, 5, 10) if k * decade >= least)
        ticks = range(-(-first // step) * step, last + 1, step)
        self.plot.getAxis(side).setTicks([[(k, str(k)) for k in ticks]])
        set_range = self.plot.setXRange if side == "bottom" else self.plot.setYRange
        set_range(first - 0.5, last + 0.5, padding=0)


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
            "departure": _Pane("Departure", "time (s)"),
            "beam": _Pane("SNR on the best beams", "time (s)"),
            "history": _Pane("Mean SNR", "time (s)"),
            "snr": _Pane("SNR", "chain"),
            "phase": _Pane("Phase from chain 0", "chain"),
            "taps": _Pane("Channel", "delay (samples)"),
            "response": _Pane("Response", "cycles/sample"),
            "matrix": _Pane("Matrix (dB)", "transmit chain"),
            "symbols": _Pane("Symbols", "I"),
            **{f"stream {k}": _Pane(f"Stream {k}", "I") for k in range(_MOST_STREAMS)},
            "subcarrier": _Pane("EVM", "subcarrier"),
            "block": _Pane("EVM", "symbol"),
        }
        for name, unit in (
            ("direction", "degrees"),
            ("departure", "degrees"),
            ("beam", "dB"),
            ("history", "dB"),
            ("snr", "dB"),
            ("response", "dB"),
            ("matrix", "chain"),
            ("phase", "rad"),
            ("taps", "dB"),
            ("subcarrier", "dB"),
            ("block", "dB"),
        ):
            self.panes[name].label("left", unit)
        for name in ("symbols", *(f"stream {k}" for k in range(_MOST_STREAMS))):
            self.panes[name].label("left", "Q")
            self.panes[name].plot.setAspectLocked()
        self._of_the_payload: list[str] = []  # its panes
        self.symbols: ComplexArray | None = None  # those that are shown
        self._trainings: dict[str, int] = {}
        self._shown: list[list[str]] = []
        self._is_wide = False
        self._arrange([["cfo"], ["snr", "phase", "taps"]])
        self._timer = QtCore.QTimer(self, singleShot=True, timeout=self.refresh)
        self.refresh()

    def refresh(self) -> None:
        began, update = time.thread_time(), self._look()
        self.trace.add(update)
        if update.payload:
            self._draw_payload(update.payload)
        if self.trace.records and (update.records or update.payload):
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
        angles = [name for name, field in _ANGLES.items() if f"{field}_deg" in newest]
        over_time = ["cfo", *["history"] * bool(chains), *["beam"] * ("beam_snr_db" in newest)]
        if "beam" in over_time:
            self._arrange([over_time, angles])
            self._draw_history(over_time + angles)
            return
        over_time += angles
        has_a_row = len(self._of_the_payload) > 1
        upper = over_time + self._of_the_payload * (not has_a_row)
        has_matrix, has_echoes = "tx" in newest, "channel" in newest or newest.get("taps", 1) > 1
        self._is_wide |= has_echoes or has_matrix  # panes that came and went would flicker
        of_chains = ["snr", *["phase"] * (chains > 1)]
        if self._is_wide:  # one chain's SNR would fill a row with a point that the history shows
            lower = [of_chains + ["matrix"] * has_matrix] * (chains > 1 or has_matrix)
            lower.append(["taps", "response"])
            if has_a_row:  # a fourth row would leave each too low
                lower = [[name for row in lower for name in row if name != "phase"]]
        else:
            lower = [[*of_chains, "taps"]]
        self._arrange([upper, self._of_the_payload * has_a_row, *lower * bool(chains)])
        self._draw_history(over_time)
        if chains:
            self._draw_chains(newest, chains)
            delays, taps = taps_of(newest)
            self._draw_taps(delays, taps)
            if self._is_wide:
                self._draw_response(newest)
            if has_matrix:
                self._draw_matrix(taps)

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
        if "history" in names:
            snr, error = column("snr_unbiased"), column("snr_std")
            snr = np.where(snr > error, snr, np.nan)
            level = 10 * np.log10(snr)
            self.panes["history"].show_errors(x, level, 10 / np.log(10) * error / snr, colours, 4)
        if np.isfinite(tracks := column("track")).all():  # a new colour shows a change of path
            own = (_OF_TRAININGS[int(k) % len(_OF_TRAININGS)] for k in tracks)
            colours = [a if a == _FLAGGED else b for a, b in zip(colours, own, strict=True)]
        if "beam" in names:
            self.panes["beam"].show_errors(x, column("beam_snr_db"), 0 * x, colours, 4)
        for name in set(names) & set(_ANGLES):
            angle, error = (column(_ANGLES[name] + end) for end in ("_deg", "_std_deg"))
            self.panes[name].show_errors(x, angle, error, colours, 4)
        for name in names:
            self.panes[name].label("bottom", f"from the newest frame ({along})")

    def _draw_payload(self, payload: Record) -> None:
        streams = streams_of(payload)[:_MOST_STREAMS]
        names = [f"stream {k}" for k in range(len(streams))] if len(streams) > 1 else ["symbols"]
        flat = streams.reshape(len(streams), streams[0].size)
        self.symbols = (flat := flat[:, :: -(-flat.shape[1] // SYMBOLS_SHOWN) or 1]).ravel()
        # A constellation object keeps its own scale. Whole octaves let the axes stand still.
        rms = np.linalg.norm(flat) / math.sqrt(np.count_nonzero(flat) or 1)
        reach = 1.5 * 2 ** math.ceil(math.log2((rms or 1) / 1.3))
        for name, row, colour in zip(names, flat, _COLOURS, strict=False):
            self.panes[name].show_points(row[row != 0].real, row[row != 0].imag, colour)
            self.panes[name].plot.setRange(xRange=(-reach, reach), yRange=(-reach, reach))
        is_ofdm = "data_subcarriers" in payload
        alongs = ["subcarrier"] * is_ofdm + ["block"] * (is_ofdm or len(streams) > 1)
        self._of_the_payload = names + alongs
        for along, errors in errors_of(payload).items() if alongs else ():
            places, levels = in_decibels(errors, _FREQUENCIES // 2)
            levels, pane = levels[:_MOST_STREAMS], self.panes[along]
            pane.show_curves(places, levels, _chain_colours(len(levels)))
            if np.isfinite(levels).any():
                low, high = np.nanmin(levels), np.nanmax(levels)
                pane.plot.setYRange(10 * math.floor(low / 10), 10 * math.ceil(high / 10))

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

    def _draw_taps(self, delays: IntArray, taps: ComplexArray) -> None:
        """Against the strongest tap, with each at its own delay; the chains differ in colour."""
        power = power_of(taps[: len(_COLOURS)]).sum(axis=1) + 1e-300
        level = 10 * np.log10(power / power.max()).ravel()
        shown = np.argsort(-level, kind="stable")[:_MOST_STEMS]
        shown = np.sort(shown[level[shown] >= -_TAPS_RANGE])
        chain, tap = np.divmod(shown, len(delays))
        x, level, pane = delays[tap] * 1.0, level[shown], self.panes["taps"]
        ends = np.array([np.full(len(x), -_TAPS_RANGE), level])
        pane.show(x, level, ends, [_COLOURS[k] for k in chain], 5)
        pane.plot.setYRange(-_TAPS_RANGE, 5, padding=0)
        # In doublings, so that the axis stands still.
        early, late = (1 << (max(int(each), 2) - 1).bit_length() for each in (-x.min(), x.max()))
        pane.count_along(-max(early, late // 8), late)

    def _draw_response(self, newest: Record) -> None:
        frequencies, levels = levels_by_frequency(newest, _FREQUENCIES)
        rate, every = rate_of(newest), -(-len(frequencies) // _FREQUENCIES)
        scale, unit = prefixed(rate / 2) if rate else (1, "cycles/sample")
        colours = np.repeat(_chain_colours(len(levels)), levels.shape[1]).tolist()
        rows, pane = np.vstack(levels)[:_MOST_CURVES, ::every], self.panes["response"]
        pane.show_curves(frequencies[::every] * (rate or 1) / scale, rows, colours)
        pane.label("bottom", unit if np.isfinite(rows).any() else "set subcarriers to see it")
        top = 10 * math.ceil(np.nanmax(rows) / 10) if np.isfinite(rows).any() else 0
        pane.plot.setYRange(top - _TAPS_RANGE, top, padding=0)

    def _draw_matrix(self, taps: ComplexArray) -> None:
        level = 10 * np.log10(power_of(taps).sum(axis=-1) + 1e-30)
        self.panes["matrix"].show_cells(level, level.max() - _TAPS_RANGE / 2, level.max())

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
