# SPDX-License-Identifier: GPL-3.0-or-later
"""Standard input and FIFOs, which can be read only once."""

import atexit
import io
import shutil
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path
from typing import Any

_MOST_REMEMBERED = 2**23  # bytes of a header, or of a WAV recorder's first block

_unread: dict[Path, "Pipe"] = {}


def is_pipe(path: Path) -> bool:
    return str(path) == "-" or path.is_fifo()


class Pipe:
    """Remembers its first bytes until the samples are read, so that it can be opened again."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if str(path) == "-" and sys.stdin.isatty():
            raise ValueError("- is standard input, but that is a terminal")
        self._file = io.BufferedReader(
            io.FileIO(0, closefd=False) if str(path) == "-" else io.FileIO(path)
        )
        self._head = b""
        self._position = self._taken = 0

    @staticmethod
    def at(path: Path) -> "Pipe":
        if path not in _unread:
            _unread[path] = Pipe(path)
        return _unread[path]

    def open(self) -> Any:
        self.seek(0)
        return nullcontext(self)

    def seek(self, position: int) -> None:
        if position < self._taken and self._taken > len(self._head):
            raise ValueError(f"{self.path} is a pipe, and can be read only once")
        self._position = min(position, self._taken)
        while self._position < position and self.read(
            min(position - self._position, _MOST_REMEMBERED)
        ):
            pass

    def read(self, count: int) -> bytes:
        data = self._head[self._position : self._position + count]
        if len(data) < count:
            new = self._file.read(count - len(data))
            if self._taken == len(self._head) and self._taken + count <= _MOST_REMEMBERED:
                self._head += new
            self._taken += len(new)
            data += new
        self._position += len(data)
        return data

    def use_up(self) -> None:
        """The same name will then lead to a new writer's stream."""
        _unread.pop(self.path, None)

    def as_file(self) -> Path:
        """All of it, for the formats that cannot be read in one pass."""
        folder = tempfile.mkdtemp(prefix="mmsync-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        copy = Path(folder, self.path.name if str(self.path) != "-" else "stdin")
        with self.open() as source, copy.open("wb") as file:
            shutil.copyfileobj(source, file)
        self.use_up()
        return copy
