# SPDX-License-Identifier: GPL-3.0-or-later
"""Building and running the commands' headless flowgraphs."""

import threading
from collections.abc import Callable
from itertools import pairwise
from typing import Any

from ..io.reports.records import Record

Poll = Callable[[], bool | None]


def connect_chains(top: Any, chains: int, *blocks: Any) -> None:
    for upstream, downstream in pairwise(blocks):
        for chain in range(chains):
            top.connect((upstream, chain), (downstream, chain))


def run_to_end(top: Any, watched: list[Any], poll: Poll = lambda: None) -> None:
    """Runs until the stream ends, `poll` returns True, or a watched block fails, which raises."""
    # An event, because Ctrl-C during Thread.join leaves the thread looking finished.
    ended = threading.Event()

    def wait() -> None:
        top.wait()
        ended.set()

    top.start()
    try:
        threading.Thread(target=wait, daemon=True).start()
        while not ended.wait(0.05) and not any(block.error for block in watched) and not poll():
            pass
    finally:
        top.stop()
        ended.wait()
    for block in watched:
        if block.error:
            raise block.error


def synchronise(
    source: Any, synchronizer: Any, deliver: Callable[[Record], None], poll: Poll
) -> None:
    """source -> synchronizer -> `deliver`."""
    from gnuradio import gr

    from ..blocks.sinks import RecordSink

    top, sink = gr.top_block(), RecordSink(deliver)
    connect_chains(top, synchronizer.chains, source, synchronizer)
    top.msg_connect(synchronizer, "estimates", sink, "estimates")
    run_to_end(top, [b for b in (source, synchronizer, sink) if hasattr(b, "error")], poll)
