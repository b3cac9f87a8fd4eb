# SPDX-License-Identifier: GPL-3.0-or-later
"""Reports that are written a record at a time: JSON Lines and CSV."""

import csv
import io
import json
import os
import re
import stat
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from ...dsp.beams.paths.pursuit import MOST_PATHS
from ...dsp.checks import whole_number
from ...dsp.notices import warn
from ..files import decode_text, replacing
from .records import (
    ARRAY_FIELDS,
    BEAM_FIELDS,
    CHANNEL_FIELDS,
    CLOCK_FIELDS,
    FIELDS,
    FLAG_FIELDS,
    MATRIX_FIELDS,
    OPTIONAL_FIELDS,
    TEXT_FIELDS,
    WHOLE_FIELDS,
    Record,
    to_json,
    with_lists,
)

# A spreadsheet runs a cell that starts with one of these; an apostrophe in front makes it text.
_FORMULA = re.compile(r"\s*[=+\-@]|['\t\r\n]")
_JSON_CELLS = ("response", *BEAM_FIELDS, *MATRIX_FIELDS, *ARRAY_FIELDS)
_OPTIONAL_ORIGIN = ("description", "capture")  # only some of a batch's files have them
_compact_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


class Lines:
    """Unbuffered output on which a failed write leaves no half line, or half row of bytes."""

    def __init__(self, target: Path | int, mode: str = "w") -> None:
        """`target` is a descriptor that stays open, or a file that the first write opens."""
        self._target, self._mode = target, mode
        self._file: io.FileIO | None = None
        self._name = "standard output" if isinstance(target, int) else str(target)

    def _opened(self) -> io.FileIO:
        if self._file is None:
            self._file = io.FileIO(
                self._target, self._mode, closefd=not isinstance(self._target, int)
            )
        return self._file

    def write(self, line: str | bytes) -> None:
        data = line.encode(errors="backslashreplace") if isinstance(line, str) else line
        descriptor, written = self._opened().fileno(), 0
        try:
            while written < len(data):
                written += os.write(descriptor, memoryview(data)[written:])
        except OSError as error:
            self.take_back(written)
            raise OSError(error.errno, error.strerror, self._name) from None

    def take_back(self, size: int) -> None:
        """The last so many bytes, unless they have gone into a pipe or device."""
        file = self._opened()
        if size and stat.S_ISREG(os.fstat(file.fileno()).st_mode):
            file.truncate(file.seek(-size, os.SEEK_CUR))

    def overwrite_start(self, header: bytes) -> None:
        os.pwrite(self._opened().fileno(), header, 0)

    def close(self) -> None:
        if self._file:
            self._file.close()


class Writer:
    """Takes records. After `flush` the report is whole, and more may still follow.

    Until the first record or `flush`, an earlier report of the same name is left as it is.
    """

    takes_symbols = False  # which are no part of a report

    def write(self, record: Record) -> None:
        raise NotImplementedError

    def flush(self) -> None:
        return

    def close(self) -> None:
        self.flush()


class JsonLinesWriter(Writer):
    def __init__(self, target: Path | int) -> None:
        self._lines = Lines(target)

    def write(self, record: Record) -> None:
        self._lines.write(to_json(record) + "\n")

    def flush(self) -> None:
        self._lines.write("")

    def close(self) -> None:
        self.flush()
        self._lines.close()


@cache
def _numbered(name: str, count: int) -> list[str]:
    return [f"{name}_{k}" for k in range(count)]


def _flatten(record: Record) -> dict[str, Any]:
    cells: dict[str, Any] = {}
    for name, value in with_lists(record).items():
        if name in _JSON_CELLS:
            cells[name] = _compact_json(value)
        elif name == "flags":
            cells[name] = " ".join(value)
        elif isinstance(value, list):
            cells.update(zip(_numbered(name, len(value)), value, strict=True))
        elif isinstance(value, str):
            cells[name] = "'" + value if _FORMULA.match(value) else value
        else:
            cells[name] = int(value) if isinstance(value, bool) else value
    return cells


class CsvWriter(JsonLinesWriter):
    """The first record sets the columns, with room for `chains` chains if later ones have more.

    A file of sweeps is written anew when one has more paths than any before.
    """

    def __init__(self, target: Path | int, chains: int = 0) -> None:
        super().__init__(target)
        self._chains, self._columns = chains, list[str]()
        self._path = (
            target
            if isinstance(target, Path) and (target.is_file() or not target.exists())
            else None
        )

    def _columns_for(self, record: Record) -> list[str]:
        of_a_sweep = "paths" in record
        least = MOST_PATHS * (not self._path) if of_a_sweep else self._chains
        widest = {
            name: [0] * max(len(value), least)
            if isinstance(value, list) and name != "flags"
            else value
            for name, value in record.items()
        }
        optional = [*(CLOCK_FIELDS * ("cfo" in record) if of_a_sweep else OPTIONAL_FIELDS)]
        optional = [name for name in optional if "channel" in record or name not in CHANNEL_FIELDS]
        optional += ["tx"] * ("training" in record)  # another training may have several rows
        optional += _OPTIONAL_ORIGIN if "recording" in record else ()
        return list(_flatten(widest) | dict.fromkeys(optional))

    def _text(self, rows: Iterable[dict[str, Any]], header: bool) -> str:
        text = io.StringIO(newline="")
        text.write((",".join(self._columns) + "\r\n") * header)
        csv.DictWriter(text, self._columns, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
        return text.getvalue()

    def write(self, record: Record) -> None:
        cells, header = _flatten(record), not self._columns
        if header:
            self._columns = self._columns_for(record)
        elif self._path and "paths" in record and not set(cells) <= set(self._columns):
            earlier = [_flatten(each) for each in read_csv(self._path)]
            self._columns = list(dict.fromkeys(self._columns_for(record) + self._columns))
            with replacing(self._path) as file:
                file.write(self._text(earlier, True).encode(errors="backslashreplace"))
            self._lines.close()
            self._lines = Lines(self._path, "a")
        self._lines.write(self._text([cells], header))


def read_json_lines(path: Path) -> Iterator[Record]:
    with path.open("rb") as file:
        head = file.read(2)
    # Reports as we write them are streamed; one that an editor has converted is read whole.
    with (
        path.open(encoding="utf-8")
        if head == b'{"'
        else io.StringIO(decode_text(path.read_bytes(), path), newline=None)
    ) as lines:
        for number, line in enumerate(lines, 1):
            if not line.strip():
                continue
            try:
                record = json.loads(line)
            except ValueError as error:
                if line.endswith("\n"):
                    raise ValueError(f"line {number} is not JSON ({error})") from None
                warn(f"{path} is cut off; its unfinished line {number} is left out")
                return
            if not isinstance(record, dict):
                raise ValueError(f"line {number} is not a record")
            yield record


def _cell_value(name: str, cell: str, decimal_comma: bool) -> Any:
    if name in TEXT_FIELDS:
        return cell.strip() if name == "noise" else cell.removeprefix("'")
    if name in _JSON_CELLS:
        return json.loads(cell)
    if name in FLAG_FIELDS:
        return {"1": True, "true": True, "0": False, "false": False}[cell.strip().lower()]
    number = cell.replace("\u2212", "-")
    number = number.replace(",", ".") if decimal_comma else number
    try:
        return whole_number(name, float(number), 0) if name in WHOLE_FIELDS else float(number)
    except ValueError:
        if re.sub(r"_\d+$", "", name) in FIELDS:
            raise
        return cell  # a column that the user added


def read_csv(path: Path) -> Iterator[Record]:
    """Also as a spreadsheet saves the report again."""
    text = decode_text(path.read_bytes(), path)
    start = re.search(r"^(?=.*\bformat_version\b)", text.replace("\r", "\n"), re.M | re.I)
    if not start:
        raise ValueError("it has no header with a format_version column")
    skipped, text = len(text[: start.start()].splitlines()), text[start.start() :]
    delimiter = max(",;\t|", key=text.splitlines()[0].count)
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    rows = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    names = [name.strip().lower() for name in next(rows)]
    for row in rows:
        if not any(cell.strip() for cell in row):
            continue
        line = skipped + rows.line_num
        record: Record = {}
        for name, cell in zip(names, row, strict=False):
            if name == "flags":
                record[name] = cell.split()
            if name in ("", "flags") or not cell.strip():
                continue
            try:
                value = _cell_value(name, cell, delimiter != ",")
            except (ValueError, KeyError):
                raise ValueError(f"line {line}: {name} cannot be {cell[:40]!r}") from None
            if (chain := re.fullmatch(r"(.+)_(\d+)", name)) and chain[1] in FIELDS:
                values = record.setdefault(chain[1], [])
                values += [None] * (int(chain[2]) + 1 - len(values))
                values[int(chain[2])] = value
            else:
                record[name] = value
        if set(names[len(row) :]) - {"", *OPTIONAL_FIELDS, *_OPTIONAL_ORIGIN}:
            raise ValueError(f"line {line} has {len(row)} cells, and the header {len(names)}")
        yield record
