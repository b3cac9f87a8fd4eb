# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest
from gnuradio import mmsync
from support import QPSK, gains, noise, symbols, tone

SIZE = 150_000


def without_training(rng, kind):
    direction = gains(rng, 1, 4, 20).T
    return {
        "payload": lambda: direction * symbols(rng, SIZE) + noise(rng, 4, SIZE),
        "oversampled": lambda: (
            direction * mmsync.shape_training(symbols(rng, SIZE // 4 + 1), 4)[:SIZE]
            + noise(rng, 4, SIZE)
        ),
        "filtered noise": lambda: np.array(
            [mmsync.shape_training(noise(rng, SIZE // 4), 4) for _ in range(4)]
        ),
        "dc": lambda: direction + noise(rng, 4, SIZE),
        "tone": lambda: direction * tone(0.0731, SIZE) + noise(rng, 4, SIZE),
        "gain steps": lambda: noise(rng, 4, SIZE) * np.repeat(rng.choice([1, 100], SIZE // 50), 50),
        "zeros": lambda: np.zeros((4, SIZE)),
    }[kind]()


@pytest.mark.parametrize("spec", ["qpsk:64", "qpsk:17,sps=4", "80211a-long"])
@pytest.mark.parametrize(
    "kind", ["payload", "oversampled", "filtered noise", "dc", "tone", "gain steps", "zeros"]
)
@pytest.mark.slow
def test_what_radios_deliver_makes_no_frames(rng, kind, spec):
    assert len(mmsync.detect(without_training(rng, kind), spec, pfa=1e-6)) <= 2


@pytest.mark.parametrize(
    ("training", "chains", "max_cfo"),
    [(QPSK, 4, 0.5), (QPSK, 1, 0.05), ("qpsk:65", 2, 0.5), (QPSK, 4, 0)],
)
def test_white_noise_gives_the_rate_asked_for(rng, training, chains, max_cfo):
    found = mmsync.detect(noise(rng, chains, 10**6), training, max_cfo=max_cfo, pfa=1e-4)
    assert 100 / 3 <= len(found) <= 200


@pytest.mark.slow
def test_white_noise_at_one_in_a_million(rng):
    count = sum(len(mmsync.detect(noise(rng, 4, 10**6), QPSK, pfa=1e-6)) for _ in range(40))
    assert 40 / 3 <= count <= 80
