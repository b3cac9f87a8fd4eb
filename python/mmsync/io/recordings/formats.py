# SPDX-License-Identifier: GPL-3.0-or-later
"""Opening a recording by its file name."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ...dsp.checks import chain_count
from ...dsp.notices import collecting
from ..files import PathLike, existing_file
from . import containers, raw, sigmf_input
from .recording import Recording
from .stacking import stack


def is_self_describing(name: PathLike) -> bool:
    path = Path(name).expanduser()
    return bool(sigmf_input.sigmf_path(path)) or path.suffix.lower() in containers.EXTENSIONS


def _open_one(
    name: PathLike, chains: int | None, format: str | None, variable: str | None
) -> Recording:
    path = Path(name).expanduser()
    metadata = sigmf_input.sigmf_path(path)
    if metadata and not (format and path.suffix == sigmf_input.DATA and not metadata.exists()):
        recording = sigmf_input.open_sigmf(metadata, variable)
        if chains not in (None, recording.chains):
            raise ValueError(f"{metadata} says {recording.chains} chain(s), not {chains}")
        if format and recording.datatype not in ("", raw.sigmf_datatype(format)):
            raise ValueError(f"{metadata} says {recording.datatype}, not --format {format}")
        return recording
    extension = existing_file(path).suffix.lower()
    if extension in containers.EXTENSIONS:
        return containers.open_container(path, chains, variable)
    if not format and extension[1:] in raw.REAL_EXTENSIONS:
        raise ValueError(f"{path} is real-valued by its name; if it holds I and Q, give --format")
    if not format and extension[1:] not in raw.ALIASES:
        raise ValueError(
            f"the name {path.name} does not tell its sample format; give --format "
            f"{'|'.join(raw.FORMATS)}"
        )
    return raw.open_raw(path, format or extension, chains or 1)


def open_recording(
    path: PathLike | Sequence[PathLike],
    *,
    chains: int | None = None,
    format: str | None = None,
    variable: str | None = None,
) -> Recording:
    """One file, or a list of files that were recorded side by side.

    chains: how many a raw file interleaves. format: of a raw file whose name does not say.
    variable: which array of a .mat or .npz file, or which recording of a SigMF archive.
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    chains = None if chains is None else chain_count(chains)
    if not paths:
        raise ValueError("no recording was named")
    if len(paths) == 1:
        return _open_one(paths[0], chains, format, variable)
    recording = stack([_open_one(each, None, format, variable) for each in paths])
    if chains not in (None, recording.chains):
        raise ValueError(f"these {len(paths)} files hold {recording.chains} chains, not {chains}")
    return recording


def input_files(name: PathLike) -> list[Path]:
    """Every file that opening this name reads, as far as that can be found out."""
    path = Path(name).expanduser()
    metadata = sigmf_input.sigmf_path(path)
    if metadata is None:
        return [path]
    with suppress(ValueError, OSError), collecting():
        return sigmf_input.open_sigmf(metadata, None).files
    return [path, metadata, metadata.with_suffix(sigmf_input.DATA)]
