# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest
from gnuradio.mmsync import _kernels
from support import QPSK, stream


@pytest.fixture
def rng():
    return np.random.default_rng(2026)


@pytest.fixture
def capture(tmp_path, rng):
    """A raw four-chain file, and the arguments that read it. Its frames are at 100, 900, 2000."""
    samples = stream(rng, [100, 900, 2000], 3000, training=QPSK, payload=200)[0]
    samples.T.tofile(tmp_path / "capture.cf32")
    return samples, ["estimate", tmp_path / "capture.cf32", "--chains", 4, "--training", "qpsk"]


@pytest.fixture(params=_kernels.instruction_sets())
def instruction_set(request):
    _kernels.use_instruction_set(request.param)
    yield
    _kernels.use_instruction_set("")
