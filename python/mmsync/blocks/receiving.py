# SPDX-License-Identifier: GPL-3.0-or-later
"""What the blocks that hold a whole receiver share."""

from typing import Any, Generic, TypeVar

from ..dsp.checks import ComplexArray
from ..receiver.stream import StreamReceiver
from .stream import StreamBlock

Held = TypeVar("Held", bound=StreamReceiver[Any])


class ReceiverBlock(StreamBlock, Generic[Held]):
    """Its history is the receiver's, and its records go out on `port`."""

    def __init__(
        self, name: str, receiver: Held, port: str, combined: bool, buffer: int | None
    ) -> None:
        self._receiver = receiver
        super().__init__(name, receiver.chains, combined, buffer)
        self._look_back = receiver.look_back
        self._outbox.open(self, port)

    def latest(self, field: str) -> Any:
        """A field of the newest record, or NaN while there is none. For Function Probes."""
        return self._outbox.latest(field)

    def _reset(self) -> None:
        super()._reset()
        self._receiver.restart()
        self._history = self._receiver.history

    def _prepare(self, chains: list[ComplexArray]) -> list[ComplexArray]:
        return self._receiver.whitening(chains)

    def _notes(self) -> list[str]:
        return self._receiver.closing_notices()
