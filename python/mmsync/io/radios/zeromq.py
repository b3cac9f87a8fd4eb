# SPDX-License-Identifier: GPL-3.0-or-later
"""GNU Radio's ZMQ PUB and PUSH sinks, whose items are vectors of one sample a chain.

The stock sources must be told whether tags are passed, and take them for samples otherwise; nor
do they notice dropped messages.
"""

import struct
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from ...dsp.notices import warn
from ..clock import Chunk, Mark
from .radio import WAIT, no_samples

_TAG_HEADER = struct.Struct("<HBQQ")  # magic, version, item offset, tag count
_TAG_MAGIC = b"\xf0\x5f\x01"
_SAMPLE_BYTES = 8

# From the bytes after the header, the tag count, and what to add to the tags' offsets: their
# marks, and the bytes that they take. It raises ValueError if they are no tags.
TagParser = Callable[[bytes, int, int], tuple[list[Mark], int]]


class ZmqRadio:
    def __init__(
        self, address: str, chains: int, pull: bool, rate: float | None, parse_tags: TagParser
    ) -> None:
        import zmq

        self.chains, self.rate, self._pull, self._parse_tags = chains, rate, pull, parse_tags
        self._socket: Any = zmq.Context.instance().socket(zmq.PULL if pull else zmq.SUB)
        self._socket.setsockopt(zmq.LINGER, 0)
        if not pull:
            self._socket.subscribe(b"")
        try:
            self._socket.connect(address)
        except zmq.ZMQError as error:
            self._socket.close()
            raise ValueError(
                f"{address!r} is no address such as tcp://127.0.0.1:5555: {error}"
            ) from None

    def _split(
        self, data: bytes, position: int, tagged: bool
    ) -> tuple[int | None, list[Mark], bytes]:
        """The sender's count of the first item if it says so, the marks, and the samples' bytes.

        A sample can look like the magic number, so the rest of the header must be right too,
        unless earlier messages were `tagged`.
        """
        if data.startswith(_TAG_MAGIC) and len(data) >= _TAG_HEADER.size:
            _, _, offset, count = _TAG_HEADER.unpack_from(data)
            rest = data[_TAG_HEADER.size :]
            try:
                marks, used = self._parse_tags(rest, count, position - offset)
                if tagged or (len(rest) - used) % _SAMPLE_BYTES == 0:
                    return offset, marks, rest[used:]
            except ValueError:
                if tagged or len(data) % _SAMPLE_BYTES:
                    raise
        return None, [], data

    def _advise(self, tagged: bool, marks: list[Mark]) -> None:
        if not tagged and not self._pull:
            warn('the PUB sink has "Pass Tags" off, so messages that it drops go unnoticed')
        if tagged and not self.rate and not any(mark.rate for mark in marks):
            warn(
                "no rx_rate tag has come, as a sender that is already running does not repeat it; "
                "give --rate and --carrier for Hz, ppm and time"
            )

    def chunks(self, size: int) -> Generator[Chunk, None, None]:
        position, due = 0, None
        with self._socket as socket:
            while True:
                if not socket.poll(1000 * WAIT):
                    yield no_samples(self.chains)
                    continue
                message = socket.recv_multipart()[-1]  # a first part is the sender's key
                offset, marks, data = self._split(message, position, due is not None)
                if len(data) % (_SAMPLE_BYTES * self.chains):
                    raise ValueError(
                        f"a ZeroMQ message of {len(data)} bytes is not whole vectors of "
                        f"{self.chains} complex64 sample(s); check --chains and the sink's length"
                    )
                if position == 0:
                    self._advise(offset is not None, marks)
                if offset is not None and due not in (None, offset):
                    marks.insert(0, Mark(position, lost=max(offset - (due or 0), -1)))
                samples = np.frombuffer(data, np.complex64).reshape(-1, self.chains).T
                yield samples, marks
                position += samples.shape[1]
                due = None if offset is None else offset + samples.shape[1]
