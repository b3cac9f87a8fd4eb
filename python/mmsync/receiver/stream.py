# SPDX-License-Identifier: GPL-3.0-or-later
"""What a receiver of frames and one of sweeps share: the way into the history, and the clock."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Generic, TypeVar

from ..dsp.checks import ComplexArray
from ..dsp.correction.whitening import Whitening
from ..dsp.history import History
from ..io.clock import Chunk, Clock, Mark
from ..io.reports.records import Record
from .settings import ClockSettings

Found = TypeVar("Found")


class StreamReceiver(Generic[Found]):
    """Gives the same results however its stream is cut into chunks."""

    look_back = 0  # samples before `settled` that it may still read
    threads = 1

    def __init__(self, chains: int, settings: ClockSettings, whitening: Whitening) -> None:
        self.chains, self.whitening = chains, whitening
        self.clock = Clock(settings.sample_rate, settings.carrier)
        self._notices: list[str] = []
        self.restart()

    def restart(self) -> None:
        """Gets ready for a new stream, whose samples count from 0."""
        self.history = History(self.chains)
        self.whitening.restart()
        self.clock.restart()

    def next_capture(self) -> None:
        """Likewise, for a stream from the same radios."""
        self.restart()

    @property
    def settled(self) -> int:
        """Nothing that is still to come starts before this sample."""
        raise NotImplementedError

    def take_notices(self) -> list[str]:
        """Those that should not wait for the stream's end."""
        notices, self._notices = self._notices, []
        return notices

    def closing_notices(self) -> list[str]:
        return self.take_notices()

    def feed(self, samples: Sequence[ComplexArray], marks: Sequence[Mark] = ()) -> Found:
        self.history.append(self.whitening(samples))
        return self.advance(marks)

    def finish(self) -> Found:
        """Ends the stream, and gives what was waiting for more of it."""
        self.history.ended = True
        return self.advance(())

    def advance(self, marks: Sequence[Mark]) -> Found:
        """What the history's newest samples settle; `marks` came with those."""
        self.follow(marks)
        return self._search()

    def follow(self, marks: Sequence[Mark]) -> None:
        if self.history.ended:
            self.history.append(self.whitening(self.history.samples[:, :0], ended=True))
        self.clock.follow(self.history, marks)
        self._notices += self.whitening.new_notices(self.clock.carrier, self.clock.rate)

    def _search(self) -> Found:
        raise NotImplementedError

    def _records(self, found: Found) -> Iterable[Record]:
        raise NotImplementedError

    def _samples_at_once(self, frames_per_sample: float) -> float:
        """Up to so many are worth searching together, if no one is waiting for the results."""
        return 0

    def records(self, chunks: Iterable[Chunk], is_stored: bool = False) -> Iterator[Record]:
        """Runs a whole stream, and keeps no more of it than the stages need.

        Much of a search's and a fit's cost is the same for any size. So a stream that `is_stored`
        is taken in growing steps, which depend on its samples alone."""
        searched, step = 0, 0.0
        for samples, marks in chunks:
            self.history.append(self.whitening(samples))
            self.follow(marks)
            if (new := self.history.end - searched) < step:
                continue
            frames, searched = 0, self.history.end
            for record in self._records(self._search()):
                frames += 1
                yield record
            self.history.forget_before(self.settled - self.look_back)
            if is_stored and new:
                step = min(2 * new, self._samples_at_once(frames / new))
        yield from self._records(self.finish())
