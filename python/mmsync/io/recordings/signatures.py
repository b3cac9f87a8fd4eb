# SPDX-License-Identifier: GPL-3.0-or-later
"""What kind of file something is, by its first bytes."""

import re
from enum import Enum
from pathlib import Path

from ..files import decode_text

HEAD_BYTES = 2056  # HDF5's signature may follow a user block of up to 2048
_HDF5 = b"\x89HDF\r\n\x1a\n"
_OCTAVE_TEXT = re.compile(r"^[#%] *name: *\S.*\s+[#%] *type: ", re.M)
# Headers that are known, but whose samples cannot be read; with what to do.
_REFUSED = {
    b"\x1f\x8b\x08": "is compressed with gzip; unpack it",
    b"\xfd7zXZ\0": "is compressed with xz; unpack it",
    b"BZh91AY": "is compressed with bzip2; unpack it",
    b"(\xb5/\xfd": "is compressed with Zstandard; unpack it",
    b"7z\xbc\xaf'\x1c": "is a 7-Zip archive; unpack it",
    b"fLaC": "is FLAC; convert it to WAV",
    b"RIFX": "is a big-endian WAV file; convert it to an ordinary one",
    b"Octave-1-": "is in Octave's own binary format; save it with -v7, -hdf5 or -text",
    b"BLUE": "is a Midas BLUE file; give its --format, and --skip-bytes 512",
    b"version https://git-lfs": "is only Git LFS's pointer to the data; run git lfs pull",
}


class Kind(Enum):
    NPY = "a NumPy file"
    ZIP = "a NumPy archive"
    MATLAB = "a MATLAB file"
    HDF5 = "an HDF5 file"
    OCTAVE = "Octave's text"
    WAV = "a WAV file"
    FILE_META = "a File Meta Sink recording"
    SIGMF = "a SigMF archive"

    @property
    def holds_arrays(self) -> bool:
        return self not in (Kind.WAV, Kind.FILE_META, Kind.SIGMF)


# For a file whose header is damaged, and for MATLAB's version 4, which has none.
_BY_ENDING = {".npy": Kind.NPY, ".npz": Kind.ZIP, ".mat": Kind.MATLAB}
_CLAIMED = {".h5": Kind.HDF5, ".hdf5": Kind.HDF5, ".wav": Kind.WAV}


def is_file_meta(head: bytes) -> bool:
    return head[:1] in (b"\x07", b"\x09") and all(key in head[:160] for key in (b"strt", b"cplx"))


def is_text(head: bytes, path: Path) -> bool:
    """Whether it is numbers written out. Samples this regular would be no signal."""
    text = decode_text(head[: len(head) // 4 * 4], cut=True)
    named = path.suffix.lower() in (".csv", ".tsv", ".txt")
    numeric = re.search(r"\d\D+\d", text) and len(re.findall(r"[-+.,;\d\s]", text)) > len(text) / 2
    return bool(named or numeric) and not re.search(r"[\0-\x08\x0e-\x19\x7f]", text)


def kind_of_head(head: bytes, path: Path, skips: bool = False) -> Kind | None:
    """`skips`: the user has a header skipped, so one that cannot be read does no harm."""
    for magic, remedy in _REFUSED.items():
        if head.startswith(magic) and not skips:
            raise ValueError(f"{path} {remedy}")
    if head.startswith(b"\x93NUMPY"):
        return Kind.NPY
    if head.startswith(b"PK\x03\x04"):
        return Kind.ZIP
    if any(head.startswith(_HDF5, at) for at in (0, 512, 1024, 2048)):
        return Kind.HDF5
    if head.startswith(b"MATLAB 5.0"):
        return Kind.MATLAB
    if head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE":
        return Kind.WAV
    if is_file_meta(head):
        return Kind.FILE_META
    if head.startswith(b"ustar", 257):
        return Kind.SIGMF
    text = decode_text(head[: len(head) // 4 * 4], cut=True)
    if text.lstrip().startswith("{") and '"core:' in text:
        raise ValueError(f"{path} is SigMF metadata; end its name in .sigmf-meta")
    return Kind.OCTAVE if _OCTAVE_TEXT.search(text.replace("\r", "\n")) else None


def head_of(path: Path, offset: int = 0) -> bytes:
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(HEAD_BYTES)


def detached_header(path: Path) -> Path | None:
    """The file in which a File Meta Sink has described these samples."""
    header = Path(f"{path}.hdr")
    return header if header.is_file() and is_file_meta(head_of(header)) else None


def kind_of(path: Path, format: str | None = None, skips: bool = False) -> Kind | None:
    """None for raw samples and plain text. The name counts only where the content says nothing."""
    kind = Kind.FILE_META if detached_header(path) else kind_of_head(head_of(path), path, skips)
    ending = path.suffix.lower()
    return kind or _BY_ENDING.get(ending) or (None if format else _CLAIMED.get(ending))
