# SPDX-License-Identifier: GPL-3.0-or-later
"""What the commands' pictures share."""

import importlib.util
from pathlib import Path
from typing import Any

from ...io.files import PathLike, replacing

_FORMATS = (".png", ".pdf", ".svg")


def picture_path(name: PathLike) -> Path:
    path = Path(name).expanduser()
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"{path}: a picture's name must end in one of {', '.join(_FORMATS)}")
    if not importlib.util.find_spec("matplotlib"):
        raise ImportError(f"drawing {path} needs matplotlib: pip install matplotlib")
    return path


def new_figure(width: float, height: float) -> Any:
    """In inches. It needs no display."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def save_figure(figure: Any, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
