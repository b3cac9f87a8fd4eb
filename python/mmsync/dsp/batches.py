# SPDX-License-Identifier: GPL-3.0-or-later
"""Dataclasses whose fields all hold one entry for each frame."""

from typing import Any, TypeVar

Self = TypeVar("Self", bound="PerFrame")


class PerFrame:
    """Indexing it takes or sets some frames of every field."""

    def __getitem__(self: Self, frames: Any) -> Self:
        return type(self)(*[each[frames] for each in vars(self).values()])

    def __setitem__(self: Self, frames: Any, part: Self) -> None:
        for each, values in zip(vars(self).values(), vars(part).values(), strict=True):
            each[frames] = values
