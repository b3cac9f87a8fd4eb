# SPDX-License-Identifier: GPL-3.0-or-later
"""Signals made straight from the model, without the package's simulator, and test helpers."""

import json
import multiprocessing
import os
import re
import subprocess
import sys
from pathlib import Path
from tempfile import NamedTemporaryFile

import numpy as np
from gnuradio import mmsync

ROOT = Path(__file__).resolve().parents[2]
RECORDINGS = Path(os.environ.get("MMSYNC_RECORDINGS", ROOT.parent / "shared" / "recordings"))
COMMAND = [sys.executable, "-m", "gnuradio.mmsync"]
QPSK = mmsync.make_training("qpsk")


def noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def symbols(rng, *shape):
    return np.exp(1j * np.pi * (rng.integers(0, 4, shape) / 2 + 0.25))


def wrap(cfo):
    return (cfo + 0.5) % 1 - 0.5


def tone(cfo, count):
    return np.exp(2j * np.pi * np.multiply.outer(cfo, np.arange(count)))


def gains(rng, frames, chains, snr_db):
    h = noise(rng, frames, chains)
    return h * np.sqrt(10 ** (snr_db / 10) / np.mean(abs(h) ** 2, axis=1, keepdims=True))


def overlapping_combiner(rng, antennas=32, chains=4):
    """Beams a third of a beamwidth apart."""
    return tone(rng.random() + np.arange(chains) / (3 * antennas), antennas).T / np.sqrt(antennas)


def frames(rng, count, snr_db, training=QPSK, chains=4):
    """Whitened frames in unit noise, with their gains and CFOs."""
    h, cfo = gains(rng, count, chains, snr_db), rng.uniform(-0.5, 0.5, count)
    signal = h[..., None] * (training * tone(cfo, len(training)))[:, None]
    return signal + noise(rng, *signal.shape), h, cfo


def stream(rng, starts, size, snr_db=10, training=QPSK, chains=4, cfo=None, payload=0):
    """Bursts in unit noise, each with a channel of its own; also their gains and CFOs."""
    samples = noise(rng, chains, size)
    levels = 10 ** (np.broadcast_to(snr_db, len(starts)) / 20)
    h = gains(rng, len(starts), chains, 0) * levels[:, None]
    cfo = rng.uniform(-0.5, 0.5, len(starts)) if cfo is None else np.broadcast_to(cfo, len(starts))
    for start, gain, f in zip(starts, h, cfo, strict=True):
        burst = np.concatenate([training, symbols(rng, payload)])[: size - start]
        samples[:, start : start + len(burst)] += gain[:, None] * burst * tone(f, len(burst))
    return samples.astype(np.complex64), h, cfo


def through_rays(rng, training, count, chains, snr_db, delays, cfo=None, period=600):
    """Bursts with payload in unit noise, over equal rays with new phases on each chain in each
    frame. `delays(rng)` gives a frame's rays. Also gives the starts and CFOs."""
    length, starts = len(training), 300 + period * np.arange(count)
    samples, size = noise(rng, chains, period * count + 300), 2 * length + 60
    cfos = rng.uniform(-0.5, 0.5, count) if cfo is None else np.broadcast_to(cfo, count)
    for start, f in zip(starts, cfos, strict=True):
        late = np.exp(-2j * np.pi * np.outer(delays(rng), np.fft.fftfreq(2 * size)))
        sent = np.fft.fft(np.r_[np.zeros(20), training, symbols(rng, length)], 2 * size)
        phases = np.exp(2j * np.pi * rng.random((chains, len(late))))
        heard = (
            phases @ np.fft.ifft(sent * late)[:, :size] * np.sqrt(10 ** (snr_db / 10) / len(late))
        )
        samples[:, start - 20 : start - 20 + size] += heard * tone(f, size)
    return samples.astype(np.complex64), starts, cfos


# Most of a short command's time is its imports, so these are made once and then forked.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["support", "gnuradio.mmsync.cli.main", "scipy.io", "sigmf"])


def _as_the_command(args, cwd, environment, streams):
    from gnuradio.mmsync.cli.main import main

    os.chdir(cwd)
    os.environ.update(environment)
    for descriptor, path in enumerate(streams, 1):
        os.dup2(os.open(path, os.O_WRONLY), descriptor)
    sys.argv = ["mmsync", *args]
    sys.exit(main())


def _forked(args, cwd="."):
    with NamedTemporaryFile("r") as out, NamedTemporaryFile("r") as err:
        setting = Path(cwd).resolve(), dict(os.environ), (out.name, err.name)
        child = _FORKS.Process(target=_as_the_command, args=(args, *setting))
        child.start()
        child.join(120)
        child.kill()
        return subprocess.CompletedProcess(args, child.exitcode, out.read(), err.read())


def run(*args, expect=0, **options):
    args = list(map(str, args))
    if set(options) <= {"cwd"} and not re.search("--workers|--scheduler", " ".join(args)):
        done = _forked(args, **options)
    else:
        done = subprocess.run(
            [*COMMAND, *args], capture_output=True, text=True, timeout=120, **options
        )
    assert done.returncode == expect, done.stderr
    assert "Traceback" not in done.stderr
    return done


def json_lines(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return [json.loads(line, parse_constant=refuse) for line in text.splitlines()]


def column(records, name):
    return np.array([record[name] for record in records])


ROUNDING = 1e-9  # by which results may differ if the stream is cut differently


def assert_same_records(ours, theirs, rtol=1e-6):
    assert [sorted(record) for record in ours] == [sorted(record) for record in theirs]
    for a, b in zip(ours, theirs, strict=True):
        for name, value in a.items():
            if np.asarray(value).dtype.kind in "fc" and np.size(value):
                np.testing.assert_allclose(value, b[name], rtol=rtol, atol=1e-9, err_msg=name)
            else:
                assert np.array_equal(value, b[name]), name
