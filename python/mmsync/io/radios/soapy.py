# SPDX-License-Identifier: GPL-3.0-or-later
"""SoapySDR devices. GNU Radio's own Soapy source drops their timestamps, and so hides losses."""

import time
from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ...dsp.notices import warn
from ..clock import NO_TIME, Chunk, Mark
from .radio import WAIT, Tuning, await_lock, device_errors, no_samples

_START_DELAY_NS = 200_000_000  # for a timed command to reach every board
_QUIET_END = 1.0  # seconds of silence after END_BURST that make it the stream's end
_STAMP_ROUNDING_NS = 2
_MISCOUNTS = (2, 4, 8)  # a driver may count a sample's parts, or its bytes, as samples


class _Stamps:
    """A driver's timestamps, which are used for as long as they keep pace with the samples."""

    def __init__(self, rate: float) -> None:
        self._rate, self._slack = rate, max(0.5, _STAMP_ROUNDING_NS * 1e-9 * rate)
        self._last: tuple[int, int] | None = None  # the last stamp's sample and nanoseconds
        self._jumped_at = 0
        self._has_agreed = self._has_lost = self.are_false = False

    def mark(self, sample: int, time_ns: int, overflowed: bool) -> Mark | None:
        """None if the stamp says no more than the count of samples does."""
        last, self._last = self._last, (sample, time_ns)
        if last:
            slip = (time_ns - last[1]) * self._rate / 1e9 - (sample - last[0])  # samples
            if abs(slip) <= self._slack:
                self._has_agreed = True
                return None
            # Some drivers lose samples and report no overflow, so a sound clock may jump ahead.
            count = sample - self._jumped_at
            # One that miscounts does so from its first jump on.
            miscounts = not self._has_lost and any(
                abs(count + slip - k * count) <= self._slack for k in _MISCOUNTS
            )
            if slip < 0 or not (overflowed or (self._has_agreed and not miscounts)):
                self.are_false = True
                warn(
                    f"this driver's timestamps count {count + slip:.0f} samples where it gave "
                    f"{count}, so `time` is left out, and losses without an overflow go unnoticed"
                )
                return Mark(sample, time=NO_TIME, lost=-overflowed)
            self._has_lost = True
        self._jumped_at = sample
        seconds, nanoseconds = divmod(time_ns, 10**9)
        return Mark(sample, time=(max(seconds, 0), nanoseconds * 1e-9))


class SoapyRadio:
    def __init__(self, args: str, chains: int, tuning: Tuning) -> None:
        try:
            import SoapySDR
        except ImportError:
            raise ValueError(
                "Soapy devices need its Python bindings: apt install python3-soapysdr"
            ) from None
        self._soapy, self._name, self.chains = SoapySDR, f"the Soapy device {args!r}", chains
        rx = SoapySDR.SOAPY_SDR_RX
        with device_errors(self._name):
            self._device = device = SoapySDR.Device(args)
            if chains > device.getNumChannels(rx):
                raise ValueError(
                    f"the device has {device.getNumChannels(rx)} chain(s), not {chains}"
                )
            self._select_sources(tuning)
            for channel in range(chains):
                settings = (
                    (device.setSampleRate, tuning.rate),
                    (device.setFrequency, tuning.carrier),
                    (device.setGain, tuning.gain),
                )
                for setter, value in settings:
                    if value is not None:
                        setter(rx, channel, value)
            if tuning.time_source not in (None, "internal") and "driver=uhd" in args:
                device.setHardwareTime(0, "UNKNOWN_PPS")  # the same time on every board
            # What the hardware settled on, which need not be what was asked.
            self.rate: float | None = device.getSampleRate(rx, 0) or None
            self._carrier = device.getFrequency(rx, 0)

    def _select_sources(self, tuning: Tuning) -> None:
        device = self._device
        for flag, source, offered, select in (
            ("--clock-source", tuning.clock_source, "listClockSources", "setClockSource"),
            ("--time-source", tuning.time_source, "listTimeSources", "setTimeSource"),
        ):
            if source is None:
                continue
            # Soapy's base class takes any source in silence, and does nothing.
            if source not in (known := list(getattr(device, offered)())):
                raise ValueError(f"{flag}: {self._name} offers {', '.join(known) or 'none'}")
            getattr(device, select)(source)
        if tuning.clock_source in (None, "internal"):
            return
        if "ref_locked" in device.listSensors():
            await_lock(
                lambda: device.readSensor("ref_locked") == "true",
                self._name,
                str(tuning.clock_source),
            )
        else:
            warn(f"{self._name} does not say whether it locks to the reference")

    def _activate(self, stream: Any) -> None:
        soapy, device = self._soapy, self._device
        # UHD refuses to start several chains "now", as they would not be aligned. Other drivers
        # align them anyway, and some of those refuse a time.
        if self.chains > 1 and device.hasHardwareTime():
            with suppress(RuntimeError):
                when = device.getHardwareTime() + _START_DELAY_NS
                if device.activateStream(stream, soapy.SOAPY_SDR_HAS_TIME, when) == 0:
                    return
        if (status := device.activateStream(stream)) != 0:
            raise OSError(f"the Soapy stream did not start: {soapy.errToStr(status)}")

    def chunks(self, size: int) -> Generator[Chunk, None, None]:
        soapy, device = self._soapy, self._device
        with device_errors(self._name):
            stream = device.setupStream(
                soapy.SOAPY_SDR_RX, soapy.SOAPY_SDR_CF32, list(range(self.chains))
            )
            try:
                self._activate(stream)
                yield from self._read(stream, size)
            finally:
                device.deactivateStream(stream)
                device.closeStream(stream)

    def _read(self, stream: Any, size: int) -> Iterator[Chunk]:
        soapy = self._soapy
        buffer = np.empty((self.chains, size), np.complex64)
        marks, position, overflowed = [Mark(0, self.rate, self._carrier)], 0, False
        stamps, ends_at = _Stamps(self.rate) if self.rate else None, None
        while True:
            read = self._device.readStream(stream, list(buffer), size, timeoutUs=int(1e6 * WAIT))
            if read.ret == soapy.SOAPY_SDR_OVERFLOW:
                warn(
                    "the radio overflowed, and samples were lost; narrow --max-cfo or lower --rate"
                )
                overflowed, ends_at = True, None
            elif read.ret <= 0:
                waiting = read.ret in (0, soapy.SOAPY_SDR_TIMEOUT)
                if ends_at and (not waiting or time.monotonic() > ends_at):
                    return
                if not waiting:
                    raise OSError(f"the Soapy stream failed: {soapy.errToStr(read.ret)}")
            if read.ret <= 0:
                yield no_samples(self.chains)
                continue

            if read.flags & soapy.SOAPY_SDR_HAS_TIME and stamps and not stamps.are_false:
                if mark := stamps.mark(position, read.timeNs, overflowed):
                    marks.append(mark)
                    overflowed = False  # the mark says what was lost
            elif position == 0:
                warn(
                    "this driver gives no timestamps, so samples that it loses without reporting "
                    "an overflow go unnoticed, and `start` and `time` do not count them"
                )
            if overflowed:
                marks.append(Mark(position, lost=-1))
            yield buffer[:, : read.ret].copy(), marks
            # UHD also sets END_BURST on the last packet before an overflow, and then goes on.
            ended = read.flags & soapy.SOAPY_SDR_END_BURST
            ends_at = time.monotonic() + _QUIET_END if ended else None
            marks, position, overflowed = [], position + read.ret, False
