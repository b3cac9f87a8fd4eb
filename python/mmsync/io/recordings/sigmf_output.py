# SPDX-License-Identifier: GPL-3.0-or-later
"""Writing SigMF metadata."""

import json
from pathlib import Path
from typing import IO, Any

# Its major version is the report format's.
EXTENSION = {"name": "mmsync", "version": "1.0.0", "optional": True}


def _sigmf() -> Any:
    """Imported late: it is slow to load, and only writing needs it."""
    try:
        import sigmf.validate
    except ImportError:
        raise ImportError("writing SigMF needs the sigmf package: pip install sigmf") from None
    return sigmf


def new_metadata(
    datatype: str, chains: int, rate: float | None, carrier: float | None, **more: Any
) -> dict[str, Any]:
    """`more` holds further core fields of the global object."""
    info = {"datatype": datatype, "num_channels": chains, "sample_rate": rate, **more}
    recording = _sigmf().SigMFFile(
        global_info={f"core:{key}": value for key, value in info.items() if value is not None}
    )
    recording.add_capture(0, {"core:frequency": carrier} if carrier else {})
    return dict(json.loads(recording.dumps()))


def validate(document: dict[str, Any], path: Path) -> None:
    validate_sigmf = _sigmf().validate.validate
    try:
        validate_sigmf(document)
    except Exception as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"{path} would not be valid SigMF metadata: {cause}") from None


def write_metadata(document: dict[str, Any], file: IO[bytes]) -> None:
    for piece in json.JSONEncoder(indent=4, ensure_ascii=False).iterencode(document):
        file.write(piece.encode(errors="backslashreplace"))
    file.write(b"\n")
