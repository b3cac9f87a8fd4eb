# SPDX-License-Identifier: GPL-3.0-or-later
"""Live samples from SoapySDR and ZeroMQ, with their marks."""

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .clock import Chunk, Mark

_WAIT_MS = 100
_TAG_HEADER = struct.Struct("<HBQQ")  # gr-zeromq: magic, version, item offset, tag count
_TAG_MAGIC = b"\xf0\x5f\x01"


@contextmanager
def _device_errors(args: str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise ValueError(f"the Soapy device {args!r} failed: {error}") from None


class SoapyReceiver:
    """GNU Radio's own Soapy source drops the device's timestamps, and so hides lost samples."""

    def __init__(
        self, args: str, chains: int, rate: float | None, carrier: float | None, gain: float | None
    ) -> None:
        try:
            import SoapySDR
        except ImportError:
            raise ValueError(
                "Soapy devices need its Python bindings: apt install python3-soapysdr"
            ) from None
        self._soapy, self._args, self.chains = SoapySDR, args, chains
        rx = SoapySDR.SOAPY_SDR_RX
        with _device_errors(args):
            self._device = device = SoapySDR.Device(args)
            if chains > device.getNumChannels(rx):
                raise ValueError(
                    f"the device has {device.getNumChannels(rx)} chain(s), not {chains}"
                )
            for channel in range(chains):
                settings = (
                    (device.setSampleRate, rate),
                    (device.setFrequency, carrier),
                    (device.setGain, gain),
                )
                for setter, value in settings:
                    if value is not None:
                        setter(rx, channel, value)
            # What the hardware settled on, which need not be what was asked.
            self.rate, self.carrier = device.getSampleRate(rx, 0), device.getFrequency(rx, 0)

    def chunks(self, size: int) -> Iterator[Chunk]:
        soapy, device = self._soapy, self._device
        with _device_errors(self._args):
            stream = device.setupStream(
                soapy.SOAPY_SDR_RX, soapy.SOAPY_SDR_CF32, list(range(self.chains))
            )
        try:
            if (status := device.activateStream(stream)) != 0:
                raise OSError(f"the Soapy stream did not start: {soapy.errToStr(status)}")
            marks, position, overflowed, due = (
                [Mark(0, self.rate or None, self.carrier)],
                0,
                False,
                None,
            )
            while True:
                buffer = np.empty((self.chains, size), np.complex64)
                read = device.readStream(stream, list(buffer), size, timeoutUs=1000 * _WAIT_MS)
                overflowed |= read.ret == soapy.SOAPY_SDR_OVERFLOW
                if read.ret in (0, soapy.SOAPY_SDR_TIMEOUT, soapy.SOAPY_SDR_OVERFLOW):
                    yield buffer[:, :0], []
                    continue
                if read.ret < 0:
                    raise OSError(f"the Soapy stream failed: {soapy.errToStr(read.ret)}")
                if read.flags & soapy.SOAPY_SDR_HAS_TIME and self.rate:
                    if due is None or abs(read.timeNs - due) > max(0.5e9 / self.rate, 2):
                        seconds, nanoseconds = divmod(read.timeNs, 10**9)
                        marks.append(Mark(position, time=(max(seconds, 0), nanoseconds * 1e-9)))
                    due = read.timeNs + round(read.ret * 1e9 / self.rate)
                elif overflowed:
                    marks.append(Mark(position, lost=-1))
                yield buffer[:, : read.ret], marks
                if read.flags & soapy.SOAPY_SDR_END_BURST:
                    return
                marks, position, overflowed = [], position + read.ret, False
        finally:
            device.deactivateStream(stream)
            device.closeStream(stream)


class ZmqReceiver:
    """Reads GNU Radio's ZMQ PUB or PUSH sink, whose items are vectors of one sample a chain.

    The stock sources must be told whether tags are passed, and take them for samples otherwise;
    nor do they notice dropped messages.
    """

    def __init__(
        self,
        address: str,
        chains: int,
        pull: bool,
        parse_tags: Callable[[bytes, int, int], tuple[list[Mark], int]],
    ) -> None:
        """`parse_tags(data, count, shift)` returns the tags' marks and their size in bytes."""
        import zmq

        self.chains, self._parse_tags = chains, parse_tags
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

    def chunks(self, size: int) -> Iterator[Chunk]:
        position, due = 0, None
        with self._socket as socket:
            while True:
                if not socket.poll(_WAIT_MS):
                    yield np.empty((self.chains, 0), np.complex64), []
                    continue
                data = socket.recv_multipart()[-1]  # a first part is the sender's key
                marks: list[Mark] = []
                offset = None
                if data.startswith(_TAG_MAGIC) and len(data) >= _TAG_HEADER.size:
                    _, _, offset, count = _TAG_HEADER.unpack_from(data)
                    marks, used = self._parse_tags(
                        data[_TAG_HEADER.size :], count, position - offset
                    )
                    data = data[_TAG_HEADER.size + used :]
                    if due is not None and offset != due:
                        marks.insert(0, Mark(position, lost=max(offset - due, -1)))
                if len(data) % (8 * self.chains):
                    raise ValueError(
                        f"a ZeroMQ message of {len(data)} bytes is not whole vectors of "
                        f"{self.chains} complex64 sample(s); check --chains and the sink's length"
                    )
                samples = np.frombuffer(data, np.complex64).reshape(-1, self.chains).T
                yield samples, marks
                position += samples.shape[1]
                due = None if offset is None else offset + samples.shape[1]
