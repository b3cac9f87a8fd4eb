# SPDX-License-Identifier: GPL-3.0-or-later
"""Layouts from JSON files."""

import json
import os
from pathlib import Path
from typing import Any

from ..dsp.checks import whole_number
from ..dsp.payload.layout import Layout
from ..dsp.payload.layout_text import each_once, is_typed_layout, layout_from, layout_of
from .files import decode_text, existing_file, reading, user_path

_VERSION_KEY, _VERSION = "format_version", 1
_LARGEST = 2**24  # bytes


def layout_file(source: object) -> Path | None:
    if not isinstance(source, str | os.PathLike):
        return None
    path = user_path(source)
    is_named = path.suffix.lower() == ".json"
    return path if is_named or (not is_typed_layout(str(source)) and path.exists()) else None


def read_layout(source: Any) -> Layout:
    """From a JSON file of `Layout`'s keywords, a name, or text such as block=16,pilots=0."""
    if (path := layout_file(source)) is None:
        return layout_of(source)
    with reading(existing_file(path), "a layout"):
        whole_number("its size in bytes", path.stat().st_size, 1, _LARGEST)
        stored = json.loads(decode_text(path.read_bytes(), path), object_pairs_hook=each_once)
        if not isinstance(stored, dict):
            raise ValueError("it must hold one JSON object")
        if whole_number(_VERSION_KEY, version := stored.pop(_VERSION_KEY, 1), 1) > _VERSION:
            raise ValueError(f"its format, {version}, needs a newer gr-mmsync")
        return layout_from(stored)
