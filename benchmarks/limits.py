# SPDX-License-Identifier: GPL-3.0-or-later
"""The largest sizes: one frame of each, searched and fitted with the defaults."""

from functools import partial

import numpy as np
from gnuradio import mmsync
from measure import heading, in_turn, row

_SIZES = (64, 256), (256, 1024), (1024, 2048), (1, 2**14), (1, 2**16), (1, 2**20)


def main() -> None:
    heading(
        "Seconds for `process` on four trainings' samples", "chains", "N", "one bin", "whole range"
    )
    for chains, length in _SIZES:
        rng, training = np.random.default_rng(0), mmsync.make_training("qpsk", length)
        samples = rng.standard_normal((chains, 8 * length), np.float32).view(np.complex64)
        samples[:, length : 2 * length] += training
        affordable = chains**2 * length**2 <= 2**28
        jobs = [
            partial(mmsync.process, samples, training, max_cfo=cfo)
            for cfo in (0, 0.5)[: 1 + affordable]
        ]
        timings = in_turn(*jobs, rounds=1)
        assert all([record["start"] for record in found] == [length] for _, found in timings)
        row(chains, length, *[seconds for seconds, _ in timings], *[""] * (not affordable))
