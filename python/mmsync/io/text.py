# SPDX-License-Identifier: GPL-3.0-or-later
"""Numbers in text, as MATLAB, NumPy and spreadsheets write them."""

import csv
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from ..dsp.checks import ComplexArray, whole_number
from .files import PathLike, decode_text, existing_file, reading

_REAL = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_NUMBER = re.compile(rf"[+-]?{_REAL}|(?:[+-]?{_REAL}(?=[+-]))?[+-]?(?:{_REAL})?[ij]")
# The spaces inside "1 - 2i" and "1. -2.j" belong to one number.
_INNER_SPACE = re.compile(r"(?<=[\d.]) *([+-]) *(?=(?:[\d.,]+(?:e[+-]?\d+)?\*?)?[ij]\b)", re.I)
_MATLAB_COLUMNS = re.compile(r"columns? \d+(?: (?:through|to|and) \d+)?:?", re.I)
_MATLAB_SCALE = re.compile(rf"({_REAL}) \*")
_BRACKETED = re.compile(r"\s*(?:[\w.]+\s*=\s*)?(?:[\w.]+\()?(\[.*\])[^\[\]\n]*\s*", re.S)
_NOT_A_VALUE = re.compile(r"[+-]?(nan|inf|infinity)\w?|#\S*|n/?a|null|none", re.I)
_DELIMITERS = (";", "\t", "|", ",", " ")
# It stands alone or after a number. In "Antenna #", "#,x,y" and "#N/A" there is none.
_COMMENT = re.compile(
    r"(?:^|(?<=[\d.ij)\],;]))\s*(%|//|#(?![A-Z/0]+[!?]|N/A|[,;]|#+(?:[,;\t]|$)))(.*)"
)
_TOTAL = re.compile(r"\b(?:(?:grand |sub)?totals?|sum|mean|average|avg)\b", re.I)
_HEADER_WORD = re.compile(r"(?i)\b([xyziq]|re|im|real|imag|[a-z]+\d)(\b|_)|[(\[]")
_NAN, _NAN_MARK = re.compile(r"(?i)(?<![^\s,;|\"])[+-]?nan(?![^\s,;|\"])"), "98765e33"
_MOST_BYTES = 2**30
_CAREFUL_LINES = 1000  # of a long table; NumPy reads the rest, if it reads these alike

Line = tuple[int, str]  # numbered from 1
Row = tuple[int, list[str]]  # a line's number and cells


@dataclass(frozen=True)
class Table:
    values: ComplexArray  # (rows, columns)
    names: list[str]  # the header's cell over each column, or none
    written_complex: bool  # whether any number had an i or j
    title: str = ""  # what stands above the header


def _number(cell: str, decimal_comma: bool) -> complex | None:
    if cell.startswith("(") and not re.search("[ij]", cell, re.I):
        return None  # a spreadsheet's way to write a negative number, or only brackets
    text = _INNER_SPACE.sub(r"\1", cell.strip("'() ").lower()).replace("+-", "-").replace("*", "")
    text = text.replace(",", ".") if decimal_comma else text
    return complex(text.replace("i", "j")) if _NUMBER.fullmatch(text) else None


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"(?<=\w) +(?=[(\[][^\d()\[\]]+[)\]])", "\0", line)  # "x (mm)" is one cell
        cells = _INNER_SPACE.sub(r"\1", line).split()
        return [cell.strip('"').replace("\0", " ") for cell in cells]
    row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in row]


def _values(cells: list[str], delimiter: str) -> list[complex | None]:
    # Between commas, only a quoted cell can hold one.
    return [_number(cell, delimiter != "," or "," in cell) for cell in cells if cell]


def _is_data(cells: list[str], delimiter: str) -> bool:
    values = _values(cells, delimiter)
    # A lone "i" or "j" is more often a header than a number.
    return None not in values and any(character.isdigit() for cell in cells for character in cell)


def _rows(lines: list[Line], delimiter: str) -> list[Row]:
    """The lines' cells, with those of a column of labels or remarks emptied."""
    rows = [(number, _cells(text, delimiter)) for number, text in lines]
    numeric = [cells for _, cells in rows[-200:] if any(_is_data([c], delimiter) for c in cells)]
    if len(numeric) < 2 or (delimiter == " " and len(set(map(len, numeric))) > 1):
        return rows
    columns = list(zip_longest(*numeric, fillvalue=""))[: 1 if delimiter == " " else None]
    labels = {k for k, column in enumerate(columns) if _are_labels([*filter(None, column)])}
    if 0 in labels and all(cells[0] for cells in numeric[:-1]) and not numeric[-1][0]:
        raise ValueError(f"line {rows[-1][0]} alone has no label; if it is a total, delete it")
    return [(n, ["" if k in labels else cell for k, cell in enumerate(cells)]) for n, cells in rows]


def _are_labels(cells: list[str]) -> bool:
    numbers = any(_number(cell, True) is not None for cell in cells)
    return not numbers and 2 * sum(map(_is_like_a_value, cells)) < len(cells)


def _is_like_a_value(cell: str) -> bool:
    return bool(re.match(r"\(?[+-]?\.?\d", cell) or _NOT_A_VALUE.fullmatch(cell))


def _is_total(line: str) -> bool:
    rest, found = _TOTAL.subn("", line)
    return bool(found and re.search(r"\d", rest) and not re.search(r"[^\W\deEij]", rest))


def _delimiter(lines: list[Line]) -> str:
    """The one that makes numbers of the most lines."""
    sample = lines[-200:]
    present = [d for d in _DELIMITERS if d == " " or any(d in text for _, text in sample)]
    return max(present, key=lambda d: sum(_is_data(cells, d) for _, cells in _rows(sample, d)))


def _is_damaged_row(cells: list[str], width: int) -> bool:
    """Whether the line just above the data is more like data than like a title or header."""
    filled = [cell for cell in cells if cell]
    numeric = any(map(_is_like_a_value, filled))
    worded = any(re.search(r"[^\W\d]{3}", c) and not _NOT_A_VALUE.fullmatch(c) for c in filled)
    return numeric and (not worded or len(filled) == width > 1)


def _split_header(rows: list[Row], delimiter: str) -> tuple[list[str], list[Row]]:
    """The header's cells and the rows of data. A damaged first row must not pass for a title."""
    first = next((k for k, (_, cells) in enumerate(rows) if _is_data(cells, delimiter)), None)
    if first is None:
        number, cells = rows[-1]
        word = next((c for c in cells if c and _values([c], delimiter) == [None]), "")
        raise ValueError(f"no line holds only numbers; line {number} has {word[:60]!r}")
    width = sum(map(bool, rows[first][1]))
    if first and _is_damaged_row(rows[first - 1][1], width):
        return [], rows[first - 1 :]
    header, data = rows[first - 1][1] if first else [], rows[first:]
    if first > 1 and width > 1 and sum(map(bool, rows[first - 2][1])) == width:
        # Names, with units under them.
        header = [" ".join(pair).strip() for pair in zip(rows[first - 2][1], header, strict=False)]

    # pandas heads unnamed columns 0, 1, 2 ..., after an empty cell if it writes the index.
    cells = data[0][1]
    labels = [cell for cell in cells if cell]
    if not header and len(data) > 2 and labels == [str(k) for k in range(len(labels))]:
        if not cells[0] and data[1][1][0]:
            return ["index"] + [""] * len(labels), data[1:]
        if all(re.search(r"[.ij]", "".join(cells)) for _, cells in data[1:]):
            raise ValueError(
                f"line {data[0][0]} could be column numbers or data: delete it, or write 0.0 for 0"
            )
    return header, data


def _check_decimals(data: list[Row], header: list[str], delimiter: str) -> None:
    number = data[0][0]
    if delimiter == "," and len([name for name in header if name]) < 2:
        # "0,7071" on every line may be one number or two.
        pairs = [",".join(cells) for _, cells in data]
        split = [pair for pair in pairs if re.fullmatch(r"[+-]?\d+,\d*[1-9]\d*", pair)]
        if split and all(re.fullmatch(r"[+-]?\d+(,\d+)?", pair) for pair in pairs):
            raise ValueError(
                f"from line {number} on, {split[0]!r} could be I and Q or a decimal comma: add the "
                "header I,Q for two columns, or write decimal points"
            )
    marked = {mark: n for n, cells in data[::-1] for mark in ".," if mark in "".join(cells)}
    if len(marked) == 2:
        raise ValueError(f"line {marked[',']} has a decimal comma, but line {marked['.']} a point")


def _parse_block(lines: list[Line], above: list[str], ragged: bool = False) -> Table:
    """`above` are all the lines of the text, with their comments."""
    delimiter = _delimiter(lines)
    header, data = _split_header([row for row in _rows(lines, delimiter) if any(row[1])], delimiter)
    above = [line for line in above[: data[0][0] - 1] if line.strip(",; \t")]
    if not header and above and (comment := _COMMENT.match(above[-1].strip())):
        named = _cells(comment[2].strip(), delimiter)  # as np.savetxt writes a header
        is_prose = delimiter == " " and not _HEADER_WORD.search(comment[2])
        header = named if len(named) == len(data[0][1]) and not is_prose else []
    for number, cells in data:
        for cell, value in zip(filter(None, cells), _values(cells, delimiter), strict=True):
            if value is None or not np.isfinite(value):
                raise ValueError(f"line {number}: {cell[:40]!r} is not a finite number")
    _check_decimals(data, header, delimiter)
    written_complex = any(re.search("[ij]", cell, re.I) for _, cells in data for cell in cells)
    values = [_values(cells, delimiter) for _, cells in data]
    if ragged and (written_complex or len({len(row) for row in values}) > 1 or len(values[0]) > 2):
        return Table(np.concatenate(values)[:, None], [], written_complex)

    columns = zip_longest(*(cells for _, cells in data), fillvalue="")
    used = [k for k, column in enumerate(columns) if any(column)]
    for (number, _), row in zip(data, values, strict=True):
        if len(row) != len(used):
            raise ValueError(
                f"line {number} has {len(row)} value(s), where others have {len(used)}"
            )
    empty = [name for k, name in enumerate(header) if name and k not in used]
    empty = [name for name in empty if not re.match("(?i)name|label|note|comment|remark", name)]
    if empty and delimiter != " " and len(header) == len(data[0][1]):
        raise ValueError(f"the column {empty[0]!r} has no values")
    names = [header[k] for k in used] if len(header) > used[-1] else []
    if delimiter == " " and len(header) > len(data[0][1]):  # a title
        names = []
    title = "\n".join(above[: len(above) - (len(names) > 1)])
    # A word that every row repeats is likely to be the unit.
    first, last = (_cells(dict(lines)[row[0]], delimiter) for row in (data[0], data[-1]))
    title += "".join(f" ({cell})" for cell in first if cell in last and cell.isalpha())
    return Table(np.array(values, complex), names, written_complex, title)


def _lines(text: str) -> list[Line]:
    """Without comments, blank lines and the rows of totals at the end."""
    lines = []
    for number, line in enumerate(text.splitlines(), 1):
        line = _COMMENT.sub("", line).strip(" ")
        if line.strip(",; \t") and not re.fullmatch(r'"?sep=."?|```\w*', line, re.I):
            lines.append((number, line))
    while lines and _is_total(lines[-1][1]):
        lines.pop()
    return lines


def parse_table(text: str, sequence: bool) -> Table:
    """With `sequence`, the line breaks inside a bracketed list are only wrapping."""
    text = unicodedata.normalize("NFKC", text)
    text = re.sub("[\u200b\ufeff\x1a]", "", re.sub("[\u2212\u2013]", "-", text))
    if match := _BRACKETED.fullmatch(text):
        body = match[1]
        nested = body.count("[") > 1
        if nested:
            body = re.sub(r"\[[^\[\]]*\]", lambda row: " ".join(row[0].split()), body)
        body = re.sub(r"\]\s*,?\s*(?=\[)|;", "\n", body)
        lines = _lines(re.sub(r"[\[\],]", " ", body))
        if lines:
            return _parse_block(lines, [], ragged=sequence and not nested)
        raise ValueError("it holds no numbers")

    # MATLAB's command window prints a common factor, and wide matrices in groups of columns.
    scale = 1.0
    blocks: list[list[Line]] = [[]]
    for number, line in _lines(text):
        if factor := _MATLAB_SCALE.fullmatch(line.strip()):
            scale = float(factor[1])
        elif _MATLAB_COLUMNS.fullmatch(line.strip()):
            blocks.append([])
        else:
            blocks[-1].append((number, line))
    blocks = [block for block in blocks[1:] or blocks if block]
    if not blocks:
        raise ValueError("it holds no numbers")
    tables = [_parse_block(block, text.splitlines()) for block in blocks]
    if len({len(table.values) for table in tables}) > 1:
        raise ValueError("its groups of columns differ in their number of rows")
    values = scale * np.hstack([table.values for table in tables])
    written_complex = any(table.written_complex for table in tables)
    return replace(tables[0], values=values, written_complex=written_complex)


def _parse_long_table(lines: list[str]) -> Table | None:
    """Far faster, for plain rows of numbers."""
    half = _CAREFUL_LINES // 2
    with suppress(ValueError):
        head = parse_table("\n".join(lines[:_CAREFUL_LINES]), False)
        delimiter = next((each for each in _DELIMITERS[:-1] if each in lines[half]), None)
        spelling = str.maketrans("i,", "j," if delimiter == "," else "j.", '"')
        plain = (line.translate(spelling).rstrip(",; \t") for line in lines[half:])
        rest = np.loadtxt(plain, complex, delimiter=delimiter, ndmin=2)
        if np.array_equal(rest[:half], head.values[-half:]) and np.isfinite(rest).all():
            values = np.vstack([head.values, rest[half:]])
            is_complex = head.written_complex or bool(values.imag.any())
            return replace(head, values=values, written_complex=is_complex)
    return None


def read_text(path: PathLike, skip_bytes: int = 0) -> str:
    file = existing_file(path)
    with reading(file, "text (a raw file needs an extension such as .cf32, or its format)"):
        whole_number("its size in bytes", file.stat().st_size, 0, _MOST_BYTES)
        text = decode_text(file.read_bytes()[skip_bytes:])
        if "\0" in text:
            raise ValueError("it is binary")
    return text


def read_table(
    path: PathLike, sequence: bool = False, skip_bytes: int = 0, keeps_nan: bool = False
) -> Table:
    text = read_text(path, skip_bytes)
    marks = 0
    if keeps_nan and "nan" in text.lower():
        text, marks = _NAN.subn(_NAN_MARK, text)
    lines = text.splitlines()
    with reading(existing_file(path), "numbers"):
        quickly = _parse_long_table(lines) if len(lines) > 2 * _CAREFUL_LINES else None
        table = quickly or parse_table(text, sequence)
    if marks:
        table.values[table.values == float(_NAN_MARK)] = np.nan
    return table
