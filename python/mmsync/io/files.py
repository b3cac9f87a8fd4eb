# SPDX-License-Identifier: GPL-3.0-or-later
"""Checks on input files, and writing that never leaves half a file."""

import errno
import os
import shutil
import tempfile
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from ..dsp.notices import warn

PathLike = str | os.PathLike[str]


def user_path(name: PathLike) -> Path:
    """With ~ as the home folder. A name such as ~training.npy, which is no user's, stays."""
    return Path(os.path.expanduser(name))  # noqa: PTH111


def existing_file(name: PathLike) -> Path:
    path = user_path(name)
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file")
    if not path.is_file():
        raise ValueError(
            f"{path} is {'a folder' if path.is_dir() else 'a pipe or device'}, not a file"
        )
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty")
    return path


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Libraries fail on damaged files in many ways; this makes one clear error of them all."""
    try:
        yield
    except (PermissionError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"{path} cannot be read as {kind}: {error}") from error


def check_outputs(
    outputs: Iterable[PathLike], inputs: Iterable[PathLike] = (), in_place: Container[str] = ()
) -> None:
    """Raises now if an output could not be written later, or is an input or another output.

    `in_place` are the endings of files that are written as they stand, and not by `replacing`.
    """
    taken = [Path(name) for name in inputs]
    for output in map(Path, outputs):
        for other in taken:
            both_exist = output.exists() and other.exists()
            if output.samefile(other) if both_exist else output.resolve() == other.resolve():
                raise ValueError(f"{output} would overwrite {other}, which this command also uses")
        if output.is_dir():
            raise ValueError(f"{output} is a folder; name a file")
        if not output.parent.is_dir():
            raise FileNotFoundError(f"{output}: the folder {output.parent} does not exist")
        if output.exists() and not os.access(output, os.W_OK):
            raise PermissionError(errno.EACCES, "the file is read-only", str(output))
        if not output.exists() or (output.is_file() and output.suffix.lower() not in in_place):
            try:
                tempfile.TemporaryFile(dir=output.resolve().parent).close()
            except OSError as error:
                cause = f"its folder cannot be written to ({error.strerror})"
                raise PermissionError(errno.EACCES, cause, str(output)) from None
        taken.append(output)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """The new content takes the file's place only once all of it is on the disk.

    A pipe or a device stays what it is, and is given the content at the end.
    """
    if path.is_fifo() or path.is_char_device():
        with tempfile.NamedTemporaryFile() as content:
            yield content
            content.seek(0)
            with path.open("wb") as stream:
                shutil.copyfileobj(content, stream)
        return
    target = path.resolve()
    temporary = target.with_name(f".{target.name[:50]}.{os.getpid()}.tmp")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        if error.errno and error.filename in (None, str(temporary)):
            error.filename = str(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)


def decode_text(data: bytes, keeps_text: Path | None = None, cut: bool = False) -> str:
    """Text as editors and spreadsheets save it. Name the file if its words matter too.

    If the data is only `cut` from a file, which may be no text at all, nothing raises.
    """
    errors = "replace" if cut else "strict"
    if data.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        return data.decode("utf-32", errors)
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        return data.decode("utf-16", errors)
    head = data[:512]
    if len(head) > 1 and head.count(0) > len(head) // 3:
        return data.decode(
            "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le", errors
        )
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        if keeps_text:
            warn(f"{keeps_text} is not UTF-8; its text is read as Windows-1252, and may be wrong")
        return data.decode("cp1252", errors="replace")


def refuse_replacing(path: Path, kind: str, is_one: Callable[[Path], object]) -> None:
    """An output may replace only an empty file, or one that `is_one` shows to be of its kind."""
    if not (path.is_file() and path.stat().st_size):
        return
    with suppress(Exception):  # libraries fail on other kinds of file in many ways
        if is_one(path):
            return
    raise FileExistsError(f"{path} exists and is not {kind}; remove it, or name another file")


def first_text(path: Path, size: int = 256) -> str:
    """Of a file that may be large, and no text at all. `size` is in bytes."""
    with path.open("rb") as file:
        return decode_text(file.read(size), cut=True).strip()
