# SPDX-License-Identifier: GPL-3.0-or-later
"""The window in a process of its own, so that its drawing never holds up a command's receiver."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import Counter
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

from .._kernels import EvenSample
from ..io.reports.lines import Writer
from ..io.reports.records import PACKET_ARRAYS, Record
from .updates import KEPT, Update

_FRAMES = 300


def _show(connection: Any, title: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the command's to handle
    os.nice(5)
    from .window import Window, application

    def look() -> Update:
        try:
            connection.send(None)
            return connection.recv()
        except (EOFError, OSError):  # the command has gone
            os._exit(0)

    running = application()
    window = Window(look, _FRAMES, title)
    window.resize(960, 620)
    window.show()
    running.exec()


class MonitorWriter(Writer):
    """Keeps a sample of the records for the window, which asks for them."""

    def __init__(self, title: str) -> None:
        if not find_spec("pyqtgraph"):
            raise ImportError("--monitor needs pyqtgraph: apt install python3-pyqtgraph")
        screens = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
        if sys.platform == "linux" and not any(map(os.environ.get, screens)):
            raise ValueError("--monitor needs a display, and DISPLAY is not set")
        self._lock = threading.Lock()
        self._forget()
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        self._window = context.Process(target=_show, args=(theirs, title), daemon=True)
        self._window.start()
        theirs.close()
        threading.Thread(target=self._answer, args=(ours,), daemon=True).start()

    def _forget(self) -> None:
        self._flags: Counter[str] = Counter()
        self._records = EvenSample(KEPT)
        self._payload: Record | None = None

    def _answer(self, connection: Any) -> None:
        with suppress(EOFError, OSError):
            while True:
                connection.recv()
                with self._lock:
                    update = Update(
                        self._records.count, self._flags, self._records.items, self._payload
                    )
                    self._forget()
                connection.send(update)

    @property
    def exit_code(self) -> int | None:
        """0 once the user has closed the window."""
        return self._window.exitcode

    def write(self, record: Record) -> None:
        plain = {name: value for name, value in record.items() if name not in PACKET_ARRAYS}
        with self._lock:
            self._flags.update(record["flags"])
            self._records.add(plain)
            self._payload = record if "symbols" in record else None

    def close(self) -> None:
        self._window.terminate()
        self._window.join()
