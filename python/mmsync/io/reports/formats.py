# SPDX-License-Identifier: GPL-3.0-or-later
"""Opening a report by its file name, to write or to read."""

from collections.abc import Callable, Iterable
from pathlib import Path

from ...dsp.checks import whole_number
from ..files import PathLike, existing_file, reading
from ..recordings.recording import Recording
from ..recordings.sigmf_input import META
from .annotations import AnnotationWriter, read_annotations
from .arrays import ArrayWriter, read_arrays
from .lines import CsvWriter, JsonLinesWriter, Writer, read_csv, read_json_lines
from .records import FORMAT_VERSION, Record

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


def open_writer(
    name: PathLike,
    *,
    chains: int = 0,
    recording: Recording | None = None,
    rate: float | None = None,
    carrier: float | None = None,
) -> Writer:
    """The keywords describe the stream, for the formats that need to know."""
    path = Path(name).expanduser()
    extension = report_format(path)
    if extension == META:
        return AnnotationWriter(path, recording, rate, carrier)
    if extension in (".npz", ".mat"):
        return ArrayWriter(path)
    return CsvWriter(path, chains) if extension == ".csv" else JsonLinesWriter(path)


def read_report(name: PathLike) -> list[Record]:
    """The records of a report in any format, each as its line of JSON would hold it."""
    path = Path(name).expanduser()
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
    return records
