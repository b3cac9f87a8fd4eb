# SPDX-License-Identifier: GPL-3.0-or-later
"""What the radios share: their settings, and a thread that keeps reading them."""

import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..clock import Chunk
from ..recordings.recording import chunk_size

WAIT = 0.1  # seconds that a read may block, which is how soon a stop is noticed
_LOCK_TIME = 3.0  # seconds; a reference PLL usually needs under one
_CATCH_UP = 4  # chunks that a receiver takes at once, if so many wait
_MOST_WAITING = 2**24  # samples of all chains that wait for the receiver: 128 MiB


class Radio(Protocol):
    chains: int
    rate: float | None  # if it is known before the first sample

    def chunks(self, size: int) -> Generator[Chunk, None, None]:
        """An empty chunk means that nothing came within WAIT."""


@dataclass(frozen=True)
class Tuning:
    """None leaves a setting as the device has it."""

    rate: float | None = None
    carrier: float | None = None
    gain: float | None = None
    clock_source: str | None = None
    time_source: str | None = None


def no_samples(chains: int) -> Chunk:
    return np.empty((chains, 0), np.complex64), []


@contextmanager
def device_errors(device: str) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, LookupError) as error:
        raise ValueError(f"{device} failed: {error}") from None


def await_lock(is_locked: Callable[[], bool], device: str, source: str) -> None:
    deadline = time.monotonic() + _LOCK_TIME
    while not is_locked():
        if time.monotonic() > deadline:
            raise ValueError(
                f"{device} does not lock to its {source} reference. Check the cable, or give "
                "--clock-source internal; separate oscillators leave the chains' phases unrelated"
            )
        time.sleep(WAIT / 2)


class Reader:
    """Reads a radio on a thread of its own, so that its small buffer never waits for the receiver.

    Iterating gives what has arrived, in order, until the radio ends or `stop` is called.
    """

    def __init__(self, radio: Radio, samples: int | None = None) -> None:
        self._radio, self._limit = radio, 2**63 if samples is None else samples
        self._waiting: deque[Chunk] = deque()
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._read, name="mmsync-radio", daemon=True)
        self._stopped = self._ended = False
        self._error: Exception | None = None
        self.received = self.taken = 0

    def __enter__(self) -> "Reader":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._thread.join(5 * WAIT)  # for the driver to close its stream, unless it hangs

    def stop(self) -> None:
        self._stopped = True

    @property
    def is_behind(self) -> bool:
        """Whether a whole chunk more is waiting already."""
        return self.received - self.taken >= chunk_size(self._radio.chains)

    def _read(self) -> None:
        chains = self._radio.chains
        try:
            with closing(self._radio.chunks(chunk_size(chains))) as chunks:
                for samples, marks in chunks:
                    wanted = samples[:, : self._limit - self.received]
                    with self._changed:
                        if wanted.size or marks:
                            self._waiting.append((wanted, marks))
                            self.received += wanted.shape[1]
                            self._changed.notify_all()
                        # The radio overflows while this waits, and then marks the loss itself.
                        while (self.received - self.taken) * chains > _MOST_WAITING:
                            if not self._changed.wait(WAIT) and self._stopped:
                                break
                    if self._stopped or self.received == self._limit:
                        break
        except Exception as error:
            self._error = error
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def __iter__(self) -> Iterator[Chunk]:
        chains = self._radio.chains
        while not self._ended or self._waiting:
            parts, most = [no_samples(chains)], self.taken + _CATCH_UP * chunk_size(chains)
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._ended, WAIT)
                while self._waiting and self.taken < most:
                    parts.append(self._waiting.popleft())
                    self.taken += parts[-1][0].shape[1]
                self._changed.notify_all()
            samples, marks = zip(*parts, strict=True)
            yield np.concatenate(samples, axis=1), [mark for some in marks for mark in some]

    def raise_error(self) -> None:
        """Called last, so that the frames before a radio's failure are reported."""
        if self._error:
            raise self._error
