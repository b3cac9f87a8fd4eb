# SPDX-License-Identifier: GPL-3.0-or-later
"""Logs of power readings: a table in dB or dBm, with one sweep in each row."""

import itertools
import re
from pathlib import Path

import numpy as np

from ..dsp.checks import FloatArray
from ..dsp.notices import warn
from .columns import angles_in, readings_in
from .files import PathLike, reading
from .matrices import arrays_in, as_file, load_matrix
from .text import parse_table, read_text

_MARK = "-987654"  # stands for a missed reading while the table is parsed
_MISSED = re.compile(
    r"(?i)(?<![^\s,;|\"'])(?:[+-]?nan|-inf(?:inity)?|#?n/?a|null|none|-{1,2}|\?)(?![^\s,;|\"'])"
)
_DATE = r"\d{1,4}(?:[-/.]\d\d?[-/.]|[ -][A-Z][a-z]{2}[ -])\d{1,4}"
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d| [AP]M)?"
_TIME = re.compile(rf"(?<![\d.-])(?:{_DATE}(?:[T ]{_CLOCK})?|{_CLOCK})")
_ONLY_UNITS = re.compile(r"[^\d]*\bdBm?\W+dBm?\b[^\d]*")
_NUMBER = re.compile(r"(?<![^\s,;|\"'])[+\u2212-]?\d+(?:\.\d*)?(?:[eE][+-]?\d+)?")
_UNIT = re.compile(r"(?i)(?<![^\s,;|\"'])([+-]?\d[\d.,]*?) ?dBm?\b")
_CORNER = re.compile(r"\W*[^\W\d]|\s*[,;\t]")  # a header's cell over the sweeps' numbers
_DEGREES = re.compile(r"(?i)(?<![\w.])([+\u2212-]?\d+(?:\.\d+)?) ?(?:°|deg(?:rees?)?\b)")
_MOST_BEAMS = 2**16
_ROUNDING = 0.1  # of a step between angles
_CODES, _FAR_FROM_A_READING = (127, -127, -128, 255), 15.0  # a byte's "no reading"; dB
_LOWEST, _HIGHEST = -250.0, 200.0  # dB; drivers write -999 and the like for a missed reading
_FAR_BELOW_ZERO = -25.0  # dBm; beside such readings, a 0 is a missed one too


def _counts_the_beams(line: str, beams: int) -> bool:
    """Whether it is a header of their numbers or angles: in even steps, or about 0."""
    cells = np.array(
        [float(each.replace("\u2212", "-")) for each in _NUMBER.findall(line)[-beams:]]
    )
    if abs(np.sign(steps := np.diff(cells)).sum()) < len(steps):
        return False
    is_even = np.ptp(steps) <= _ROUNDING * abs(steps.mean()) * (beams > 4)
    has_a_corner = (
        len(_NUMBER.findall(line)) == beams and _CORNER.match(line) and "time" not in line[:5]
    )
    if cells.max() >= 0 and (is_even or has_a_corner or abs(cells.mean()) < 0.1):
        return True
    if is_even or beams > 11:
        raise ValueError(
            "its first row rises or falls all the way, so it could be a header or a sweep; head "
            "the columns beam0, beam1 ..."
        )
    return False


def _marked(text: str, beams: int) -> str:
    """With a mark for each missed reading, and without times and units."""
    names = (f"beam{k}" for k in itertools.count())
    if len(_DEGREES.findall(text)) == beams:  # a header of angles
        text = _DEGREES.sub(lambda _: next(names), text)
    lines = ["" if _ONLY_UNITS.fullmatch(line) else line for line in text.splitlines()]
    last = next((line for line in reversed(lines) if re.search(r"\d", line)), "")
    separator = next((each for each in ";\t|," if each in last), "\0")
    delimiter = re.escape(separator)
    empty = re.compile(rf"(?:^|(?<={delimiter}))(?:\"\"| *)(?={delimiter}|$)")

    def mark(line: str) -> str:
        line = _UNIT.sub(r"\1", _TIME.sub("time", line))
        numbers = _NUMBER.search(line)
        if line.lstrip().startswith(("#", "%", "//")) or not (
            numbers or len(_MISSED.findall(line)) > 1
        ):
            return line
        line = _MISSED.sub(_MARK, line)
        return empty.sub(_MARK, line) if len(re.findall(delimiter, line)) > 1 else line

    rows = [k for k, line in enumerate(lines) if len(_NUMBER.findall(line)) >= beams > 2]
    for k in range(rows[0], rows[-1]) if rows else ():  # a sweep that was missed keeps its number
        if not lines[k].strip(separator + " ") and lines[k].count(separator) >= beams - 1:
            lines[k] = separator.join(
                ["nan"] * (lines[rows[-1]].rstrip(separator).count(separator) + 1)
            )
    if rows and "".join(lines[rows[0] + 1 :]).strip() and _counts_the_beams(lines[rows[0]], beams):
        first = _CORNER.match(lines[rows[0]])
        header = ["sweep"] * bool(first) + [f"beam{k}" for k in range(beams)]
        lines[rows[0]] = (" " if separator == "\0" else separator).join(header)
    return "\n".join(map(mark, lines))


def _checked(powers: FloatArray, path: Path) -> FloatArray:
    powers = np.where(powers > _LOWEST, powers, np.nan)
    others = powers[~np.isnan(powers) & ~np.isin(powers, _CODES)]
    for code in _CODES if others.size else ():
        if (powers == code).any() and np.abs(others - code).min() > _FAR_FROM_A_READING:
            warn(f"{path}: readings of {code} are taken as a driver's code, and count as missed")
            powers[powers == code] = np.nan
    heard = powers[~np.isnan(powers)]
    if not heard.size:
        raise ValueError("it holds no reading")
    if heard.max() > _HIGHEST or 0 <= heard.min() < heard.max() <= 1.01:
        raise ValueError(
            f"readings from {heard.min():g} to {heard.max():g} are not in dB; save 10 log10 of them"
        )
    if (heard == 0).any() and heard.any() and heard[heard != 0].max() < _FAR_BELOW_ZERO:
        warn(f"{path}: readings of 0 stand far above all others, and count as missed")
        powers[powers == 0] = np.nan
    return powers


def read_angles(name: PathLike) -> FloatArray | None:
    """The radians of a log's steered beams, if a column or its header gives them."""
    if arrays_in(path := as_file(name)):
        return None
    text = read_text(path)
    with reading(path, "a log of powers"):
        for line in text.splitlines():
            if len(marked := _DEGREES.findall(line)) > 2:
                return np.radians([float(each.replace("\u2212", "-")) for each in marked])
        return angles_in(parse_table(_marked(text, _MOST_BEAMS), False))


def read_powers(name: PathLike, frames: int, variable: str | None = None) -> FloatArray:
    """(sweeps, frames) in dB, with NaN for a missed reading."""
    path = as_file(name)
    if arrays_in(path):
        table, values = (
            None,
            np.atleast_2d(load_matrix(path, variable, "--variable", frames).values),
        )
    else:
        text = read_text(path)
        with reading(path, "numbers"):
            table = parse_table(_marked(text, frames), False)
    with reading(path, "a log of powers"):
        values = readings_in(table, frames, float(_MARK)) if table else values
        if values.imag.any():
            raise ValueError("it holds complex numbers")
        values = values.T if values.shape == (frames, 1) else values
        if values.ndim != 2 or values.shape[1] != frames:
            hint = "; is it transposed?" if len(values) == frames else ""
            raise ValueError(
                f"a row needs a reading for each of {frames} beams, but it is {values.shape}{hint}"
            )
        return _checked(values.real.astype(float), path)
