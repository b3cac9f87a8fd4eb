# SPDX-License-Identifier: GPL-3.0-or-later
"""The simulator opens no files, so its options' are read for it."""

from collections.abc import Callable
from typing import Any

from .layouts import read_layout
from .trainings import read_constellation, read_training

_READERS: dict[str, Callable[[Any], Any]] = {
    "training": read_training,
    "constellation": read_constellation,
    "layout": read_layout,
}


def with_files_read(options: dict[str, Any]) -> dict[str, Any]:
    return options | {
        name: read(options[name]) for name, read in _READERS.items() if name in options
    }
