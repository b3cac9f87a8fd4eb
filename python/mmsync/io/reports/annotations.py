# SPDX-License-Identifier: GPL-3.0-or-later
"""Frames as SigMF annotations; docs/mmsync.sigmf-ext.md defines their fields."""

import copy
import json
from pathlib import Path
from typing import Any

from ..files import reading, replacing
from ..recordings.recording import Recording
from ..recordings.sigmf_captures import first_index
from ..recordings.sigmf_input import DATA, parse_metadata
from ..recordings.sigmf_output import EXTENSION, new_metadata, validate, write_metadata
from .arrays import SpooledWriter
from .lines import read_json_lines
from .records import ANNOTATED_FIELDS, Record

_OWN_LABELS = {"core:generator": "gr-mmsync", "core:label": "training"}
_PLACE = ("core:sample_start", "core:sample_count")


def _identity(annotation: dict[str, Any]) -> str:
    return json.dumps(annotation, sort_keys=True)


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
    """Adds one annotation for each frame to a .sigmf-meta file, in place of an earlier run's."""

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
        # Those that another writer adds from now on are not an earlier run's.
        self._earlier: set[str] = set()
        document = self._with([])
        validate(document, path)
        self._earlier = {_identity(a) for a in document["annotations"] if "mmsync:cfo" in a}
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
                extensions.append(EXTENSION)
            origin = first_index(document)
            annotations[:] = filter(None, map(self._without_earlier_results, annotations))
            present = {_identity(a) for a in annotations if "mmsync:cfo" in a}
            for record in records:
                annotation = self._annotation(record, origin)
                if _identity(annotation) not in present:
                    annotations.append(annotation)
            annotations.sort(key=lambda annotation: annotation["core:sample_start"])
        return document

    def _without_earlier_results(self, annotation: dict[str, Any]) -> dict[str, Any] | None:
        """What a user has written into one of our annotations stays."""
        if _identity(annotation) not in self._earlier:
            return annotation
        rest = {key: value for key, value in annotation.items() if not key.startswith("mmsync:")}
        edited = any(key not in _PLACE and _OWN_LABELS.get(key) != rest[key] for key in rest)
        return rest if edited else None

    def _annotation(self, record: Record, origin: int) -> dict[str, Any]:
        return {
            "core:sample_start": origin + record["start"],
            "core:sample_count": record.get("length", 1),
            **_OWN_LABELS,
            **{f"mmsync:{name}": record[name] for name in ANNOTATED_FIELDS if name in record},
        }

    def save(self, spool: Path) -> None:
        document = self._with(read_json_lines(spool))
        with replacing(self.path) as file:
            write_metadata(document, file)
        self._earlier = set()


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
