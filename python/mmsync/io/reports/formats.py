# SPDX-License-Identifier: GPL-3.0-or-later
"""Opening a report by its file name, to write or to read."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from ...dsp.checks import whole_number
from ..files import PathLike, existing_file, first_text, reading, refuse_replacing, user_path
from ..recordings.recording import Recording
from ..recordings.sigmf_input import META
from .annotations import AnnotationWriter, read_annotations
from .arrays import ArrayWriter, read_arrays
from .lines import CsvWriter, JsonLinesWriter, Writer, read_csv, read_json_lines
from .records import FORMAT_VERSION, Record, with_arrays

LINE_FORMATS = (".jsonl", ".ndjson", ".json", ".csv")
_HEAD_BYTES = 2**14

_READERS: dict[str, Callable[[Path], Iterable[Record]]] = {
    ".jsonl": read_json_lines,
    ".ndjson": read_json_lines,
    ".json": read_json_lines,
    ".csv": read_csv,
    ".npz": read_arrays,
    ".mat": read_arrays,
    META: read_annotations,
}


def report_format(path: Path) -> str:
    if path.is_char_device() or path.is_fifo():
        return path.suffix if path.suffix == ".csv" else ".jsonl"
    if path.suffix.lower() not in _READERS:
        raise ValueError(f"{path}: a report's name must end in one of {', '.join(_READERS)}")
    return path.suffix.lower()


def _holds_records(path: Path, fields: tuple[str, ...]) -> bool:
    """From the file's first lines or its list of arrays, as it could be a large recording."""
    if path.suffix.lower() == ".npz":
        with np.load(path) as file:
            return "format_version" in file
    if path.suffix.lower() == ".mat":
        from scipy.io import whosmat

        return any(name == "format_version" for name, *_ in whosmat(path))
    head = first_text(path, _HEAD_BYTES)
    words = set(re.findall(r"\w+?(?=_0\b)|\w+", head))
    return ("format_version" in words and not words.isdisjoint(fields)) or not head


def refuse_replacing_other_data(path: Path, field: str | None = None) -> None:
    """Only a report may be replaced by one. Annotations are added to what is there.

    `field` tells the kind of report from other versioned files, such as the simulator's truth.
    """
    fields = (field,) if field else ("cfo_std", "arrival_std_deg")
    if path.suffix.lower() != META:
        refuse_replacing(path, "a report", lambda old: _holds_records(old, fields))


def open_writer(
    name: PathLike,
    *,
    chains: int = 0,
    recording: Recording | None = None,
    rate: float | None = None,
    carrier: float | None = None,
) -> Writer:
    """The keywords describe the stream, for the formats that need to know."""
    path = user_path(name)
    extension = report_format(path)
    if extension == META:
        return AnnotationWriter(path, recording, rate, carrier)
    if extension in (".npz", ".mat"):
        return ArrayWriter(path)
    return CsvWriter(path, chains) if extension == ".csv" else JsonLinesWriter(path)


def read_report(name: PathLike) -> list[Record]:
    """The records of a report in any format, each as `process` gives it."""
    path = user_path(name)
    reader = _READERS[report_format(path)]
    if path.is_file() and path.stat().st_size == 0:
        return []
    existing_file(path)
    with reading(path, "a report"):
        records = list(reader(path))
        for number, record in enumerate(records, 1):
            stated = record.get("format_version")
            if whole_number(f"record {number}'s format_version", stated, 1) > FORMAT_VERSION:
                raise ValueError(f"its format, {stated}, needs a newer gr-mmsync")
        return list(map(with_arrays, records))
