# SPDX-License-Identifier: GPL-3.0-or-later
"""SigMF recordings, collections and archives, streamed.

The sigmf package maps a whole dataset into memory, so only its metadata classes are used.
"""

import json
import posixpath
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ...dsp.checks import MAX_CHAINS, whole_number
from ...dsp.notices import warn
from ..files import decode_text, existing_file, reading
from .raw import check_kind, component_type, interleaved, sigmf_datatype
from .recording import Recording
from .sigmf_captures import layout
from .stacking import stack

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


class _Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def file(self, name: str) -> Path:
        return self.path / name

    def size(self, name: str) -> int:
        return existing_file(self.path / name).stat().st_size

    @contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        with existing_file(self.path / name).open("rb") as file:
            yield file


class _Archive(_Folder):
    """Members are read in place; nothing is unpacked to the disk."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._zipped = path.suffix.lower() == ".zip"
        with reading(path, "a SigMF archive"):
            if self._zipped:
                with zipfile.ZipFile(path) as zipped:
                    self.sizes = {item.filename: item.file_size for item in zipped.infolist()}
            else:
                with tarfile.open(path) as tar:
                    self.sizes = {item.name: item.size for item in tar if item.isfile()}

    def file(self, name: str) -> Path:
        return self.path

    def size(self, name: str) -> int:
        if name not in self.sizes:
            raise ValueError(f"{self.path} lacks {name}")
        return self.sizes[name]

    @contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        self.size(name)
        if self._zipped:
            with zipfile.ZipFile(self.path) as zipped, zipped.open(name) as member:
                yield member
        else:
            with tarfile.open(self.path) as tar:
                file = tar.extractfile(name)
                assert file
                yield file

    def named(self, ending: str) -> list[str]:
        # macOS adds a "._" twin of every file.
        visible = (name for name in self.sizes if not posixpath.basename(name).startswith("._"))
        return sorted(name for name in visible if name.endswith(ending))


def parse_metadata(data: bytes, path: Path, section: str = "global") -> dict[str, Any]:
    with reading(path, "SigMF metadata"):
        document = json.loads(decode_text(data, path))
        if not isinstance(document, dict) or not isinstance(document.get(section), dict):
            raise ValueError(f'it has no "{section}" object')
    return document


def _open_pair(store: _Folder, name: str, real: bool) -> Recording:
    with store.open(name) as file:
        document = parse_metadata(file.read(), store.file(name))
    info = document["global"]
    dataset = name.removesuffix(META) + DATA
    if info.get("core:dataset"):
        dataset = posixpath.join(posixpath.dirname(name), str(info["core:dataset"]))
    with reading(store.file(name), "SigMF metadata"):
        # With a dataset of another name, it only means that there is no .sigmf-data file.
        if info.get("core:metadata_only") and not info.get("core:dataset"):
            raise ValueError("it is core:metadata_only, and has no samples")
        if "core:datatype" not in info:
            raise ValueError("core:datatype is missing")
        datatype = sigmf_datatype(str(info["core:datatype"]).strip())
        check_kind("it", datatype[0] == "c", real)
        component = component_type(datatype)
        chains = whole_number("core:num_channels", info.get("core:num_channels", 1), 1, MAX_CHAINS)
        frame = (1 if real else 2) * component.itemsize * chains
        runs, marks = layout(document, store.size(dataset), frame)
    for extension in info.get("core:extensions") or []:
        if isinstance(extension, dict) and extension.get("optional") is False:
            warn(
                f"{store.file(name)} requires the SigMF extension {extension.get('name')!r}, which "
                "is not read; if that changes what the samples mean, the results are wrong"
            )
    recording = interleaved(
        store.file(dataset), lambda: store.open(dataset), runs, component, chains, real
    )
    recording.marks = marks
    recording.description = str(info.get("core:description") or "")
    if not isinstance(store, _Archive):
        recording.files.append(store.file(name))
        recording.datatype, recording.metadata = datatype, store.file(name)
    return recording


def _open_collection(store: _Folder, name: str, real: bool) -> Recording:
    with store.open(name) as file:
        collection = parse_metadata(file.read(), store.file(name), "collection")["collection"]
    with reading(store.file(name), "a SigMF collection"):
        streams = collection.get("core:streams")
        if not streams or not isinstance(streams, list):
            raise ValueError("core:streams lists no recording")
        names = [str(item["name"] if isinstance(item, dict) else item[0]) for item in streams]
    parts = []
    for stream in names:
        member = posixpath.join(posixpath.dirname(name), stream.removesuffix(META) + META)
        if isinstance(store, _Archive) and member not in store.sizes:
            # In an archive, each recording may sit in a folder of its own.
            member = next(iter(store.named("/" + posixpath.basename(member))), member)
        parts.append(_open_pair(store, member, real))
    recording = stack(parts)
    recording.files.append(store.file(name))
    return recording


def sigmf_path(path: Path) -> Path | None:
    """The file that describes this recording, if it is SigMF; `path` may be the bare name."""
    if path.name.lower().endswith((META, COLLECTION, *ARCHIVES)):
        return path
    if path.suffix == DATA:
        return path.with_suffix(META)
    beside = (Path(f"{path}{ending}") for ending in (META, COLLECTION, *ARCHIVES))
    return None if path.is_file() else next((file for file in beside if file.exists()), None)


def open_sigmf(path: Path, variable: str | None, real: bool = False) -> Recording:
    """`variable` picks one recording from an archive of several."""
    existing_file(path)
    if path.name.lower().endswith((META, COLLECTION)):
        opener = _open_collection if path.suffix == COLLECTION else _open_pair
        return opener(_Folder(path.parent), path.name, real)
    archive = _Archive(path)
    if (collections := archive.named(COLLECTION)) and not variable:
        return _open_collection(archive, collections[0], real)
    members = {posixpath.basename(name).removesuffix(META): name for name in archive.named(META)}
    if not members:
        raise ValueError(f"{path} holds no SigMF recording")
    if variable not in members and (variable or len(members) > 1):
        raise ValueError(
            f"{path} holds the recordings {', '.join(members)}; pick one with --variable"
        )
    return _open_pair(archive, members[variable or next(iter(members))], real)
