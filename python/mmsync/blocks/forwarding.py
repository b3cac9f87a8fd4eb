# SPDX-License-Identifier: GPL-3.0-or-later
"""Upstream tags, held until the samples that they sit on are sent."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator

import pmt

from .tags import Tag


class HeldTags:
    def __init__(self, combined: bool) -> None:
        """`combined`: the block makes one output of all its inputs."""
        self._combined = combined
        self._tags: list[Tag] = []
        self._replaced: dict[int, set[str]] = {}  # keys, by offset

    def add(self, tags: list[Tag]) -> None:
        self._tags += tags

    def replace(self, offsets: list[int], keys: Iterable[str]) -> None:
        """The block has tagged these itself, so upstream tags give way."""
        for offset in offsets if self._tags else ():
            self._replaced.setdefault(offset, set()).update(keys)

    def release(self, end: int) -> Iterator[Tag]:
        """The tags before sample `end`, each with its output port."""
        count = bisect_left(self._tags, end, key=lambda tag: tag.offset)
        due, replaced = self._tags[:count], self._replaced
        del self._tags[:count]
        self._replaced = {offset: keys for offset, keys in replaced.items() if offset >= end}
        sent: dict[tuple[int, str], list[Tag]] = {}
        for tag in due:
            if tag.key in replaced.get(tag.offset, ()):
                continue
            if not self._combined:
                yield tag
                continue
            # A tag that every port carries, such as rx_time, comes out once.
            alike = sent.setdefault((tag.offset, tag.key), [])
            if not any(
                each.port != tag.port and pmt.equal(each.value, tag.value) for each in alike
            ):
                alike.append(tag)
                yield tag._replace(port=0)
