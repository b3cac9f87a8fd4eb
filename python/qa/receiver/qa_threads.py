# SPDX-License-Identifier: GPL-3.0-or-later
"""Threads change no result."""

import numpy as np
import pytest
from gnuradio import mmsync
from gnuradio.mmsync.dsp.interruption import checking
from gnuradio.mmsync.receiver.receiver import Receiver
from gnuradio.mmsync.receiver.settings import Settings
from support import QPSK, ROUNDING, assert_same_records, json_lines, run, through_rays


@pytest.fixture
def samples(rng):
    return through_rays(rng, QPSK, 150, 3, 15, lambda rng: rng.uniform(0, 3, 3), period=700)[0]


@pytest.mark.parametrize(
    "options", [{}, {"max_cfo": 0.003}, {"period": 700}, {"period": 700, "integrate": 4}]
)
@pytest.mark.filterwarnings("ignore::gnuradio.mmsync.SyncWarning")
def test_records(rng, options):
    samples = through_rays(rng, QPSK, 80, 3, 8, lambda rng: rng.uniform(0, 3, 3), 0.002, 700)[0]
    one, three = (mmsync.process(samples, QPSK, threads=n, **options) for n in (1, 3))
    assert len(one) > 70
    assert one == three


def test_a_receiver_that_is_behind_fits_while_it_searches_and_gives_the_same(samples):
    receiver, waited = Receiver(QPSK, 3, Settings(payload=60)), []

    def chunks():
        for k, part in enumerate(np.array_split(samples, 40, axis=1)):
            receiver.is_behind = k % 15 < 12
            yield part, []
            waited.append(receiver.history.end - receiver.settled)

    records = list(receiver.records(chunks()))
    assert len(records) == 150
    assert max(waited) > 10 * min(waited)
    assert_same_records(records, mmsync.process(samples, QPSK, payload=60))


def test_the_command(samples, tmp_path):
    np.save(tmp_path / "x.npy", samples)
    arguments = "estimate", tmp_path / "x.npy", "--training", "qpsk", "--json", "--threads"
    one, two = (json_lines(run(*arguments, n).stdout) for n in (1, 2))
    assert len(one) == 150
    assert_same_records(one, two, ROUNDING)


def test_a_failing_report_ends_the_command(samples, tmp_path):
    np.save(tmp_path / "x.npy", samples[:, :2000])
    arguments = "estimate", tmp_path / "x.npy", "--training", "qpsk", "--threads", 2
    assert "No space" in run(*arguments, "--output", "/dev/full", expect=1).stderr


def test_every_thread_gives_up():
    silence = np.broadcast_to(np.ones(2**20, np.complex64), (8, 2**20))
    with checking(lambda: 1 / 0), pytest.raises(ZeroDivisionError):
        mmsync.detect(silence, "qpsk:4096", threads=3)
