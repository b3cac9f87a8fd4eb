# SPDX-License-Identifier: GPL-3.0-or-later
"""Writing SigMF: frames as annotations, and the metadata of a new recording."""

import copy
import json
from pathlib import Path
from typing import Any

from ..files import reading, replacing
from ..recordings.recording import Recording
from ..recordings.sigmf_captures import first_index
from ..recordings.sigmf_input import DATA, parse_metadata
from .arrays import SpooledWriter
from .lines import read_json_lines
from .records import FORMAT_VERSION, Record

_EXTENSION = {"name": "mmsync", "version": f"{FORMAT_VERSION}.0.0", "optional": True}
_ANNOTATED = (
    *("timing", "score", "cfo", "cfo_std", "cfo_hz", "cfo_ppm", "amplitude", "phase", "phase_std"),
    *("snr_db", "snr_unbiased", "taps", "noise"),
)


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


def save_metadata(document: dict[str, Any], path: Path) -> None:
    with replacing(path) as file:
        for piece in json.JSONEncoder(indent=4, ensure_ascii=False).iterencode(document):
            file.write(piece.encode(errors="backslashreplace"))
        file.write(b"\n")


def _describe(
    recording: Recording | None, path: Path, rate: float | None, carrier: float | None
) -> dict[str, Any]:
    """Metadata at `path` for a recording that has none there."""
    if recording is None:
        return new_metadata("cf32_le", 1, rate, carrier, metadata_only=True)
    if recording.metadata:
        document = parse_metadata(recording.metadata.read_bytes(), recording.metadata)
    else:
        rate, carrier = rate or recording.sample_rate, carrier or recording.carrier
        document = new_metadata(recording.datatype or "cf32_le", recording.chains, rate, carrier)
    info, data = document["global"], recording.files[0].resolve()
    info.pop("core:dataset", None)
    # SigMF can only point to a plain file in the same folder.
    if not recording.datatype or data.parent != path.resolve().parent:
        info["core:metadata_only"] = True
    elif data.name != path.with_suffix(DATA).name:
        info["core:dataset"] = data.name
    return document


class AnnotationWriter(SpooledWriter):
    """Adds one annotation for each frame to a .sigmf-meta file, and keeps all that it holds."""

    def __init__(
        self,
        path: Path,
        recording: Recording | None = None,
        rate: float | None = None,
        carrier: float | None = None,
    ) -> None:
        """The other arguments describe the samples, should the file not exist yet."""
        self.path = path
        self._fresh = None if path.exists() else _describe(recording, path, rate, carrier)
        validate(self._with([]), path)
        super().__init__(path)

    def _with(self, records: Any) -> dict[str, Any]:
        # Read anew, as others may have annotated the file meanwhile.
        if self._fresh and not self.path.exists():
            document = copy.deepcopy(self._fresh)
        else:
            data = self.path.read_bytes()
            with reading(self.path, "the UTF-8 that SigMF requires, so rewriting could spoil it"):
                data.decode()
            document = parse_metadata(data, self.path)
        with reading(self.path, "SigMF metadata"):
            document.setdefault("captures", [])
            annotations = document.setdefault("annotations", [])
            extensions = document["global"].setdefault("core:extensions", [])
            if not any(extension["name"] == "mmsync" for extension in extensions):
                extensions.append(_EXTENSION)
            origin = first_index(document)
            present = {json.dumps(a, sort_keys=True) for a in annotations if "mmsync:cfo" in a}
            for record in records:
                annotation = self._annotation(record, origin)
                if json.dumps(annotation, sort_keys=True) not in present:
                    annotations.append(annotation)
            annotations.sort(key=lambda annotation: annotation["core:sample_start"])
        return document

    def _annotation(self, record: Record, origin: int) -> dict[str, Any]:
        return {
            "core:sample_start": origin + record["start"],
            "core:sample_count": record.get("length", 1),
            "core:generator": "gr-mmsync",
            "core:label": "training",
            **{f"mmsync:{name}": record[name] for name in _ANNOTATED if name in record},
        }

    def save(self, spool: Path) -> None:
        save_metadata(self._with(read_json_lines(spool)), self.path)


def read_annotations(path: Path) -> list[Record]:
    document = parse_metadata(path.read_bytes(), path)
    versions = [
        e["version"] for e in document["global"].get("core:extensions", []) if e["name"] == "mmsync"
    ]
    return [
        {
            "format_version": int(versions[0].split(".")[0]),
            "start": annotation["core:sample_start"] - first_index(document),
            "length": annotation["core:sample_count"],
            **{key[7:]: value for key, value in annotation.items() if key.startswith("mmsync:")},
        }
        for annotation in document.get("annotations", [])
        if "mmsync:cfo" in annotation
    ]
