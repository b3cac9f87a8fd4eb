# SPDX-License-Identifier: GPL-3.0-or-later
"""What the commands' pictures share."""

import importlib.util
from pathlib import Path
from typing import Any

from ...io.files import PathLike, replacing, user_path

_FORMATS = (".png", ".pdf", ".svg")


def picture_path(name: PathLike) -> Path:
    path = user_path(name)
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


def draw_nothing_found(path: Path) -> None:
    """So that an earlier run's picture does not pass for this one's."""
    figure = new_figure(6, 2)
    figure.text(0.5, 0.5, "Nothing was found in this run.", ha="center", va="center")
    save_figure(figure, path)
