# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest
from bursts import POINTS, Link, bit_errors, fading, hard_bits, step
from gnuradio import digital, mmsync
from scipy.special import logsumexp
from support import QPSK, noise


def test_against_the_definition(rng):
    points = noise(rng, 8)
    points /= np.sqrt(np.mean(abs(points) ** 2))
    z, variance = 2 * noise(rng, 5, 40), rng.uniform(0.01, 2, (5, 1))
    nats = -(abs(z[..., None] - points) ** 2) / variance[..., None]
    ones = [np.arange(8) & weight > 0 for weight in (4, 2, 1)]
    wanted = [logsumexp(nats[..., one], -1) - logsumexp(nats[..., ~one], -1) for one in ones]
    np.testing.assert_allclose(mmsync.soft_bits(z, variance, 3 * points), np.stack(wanted, -1))


@pytest.mark.parametrize("name", POINTS)
def test_named_points_are_gray_coded(name):
    points = POINTS[name]
    bits, apart = hard_bits(points, name), abs(points[:, None] - points)
    assert len(np.unique(bits, axis=0)) == len(points) == 2 ** bits.shape[1]
    neighbours = np.isclose(apart, apart[apart > 0].min())
    assert ((bits[:, None] != bits).sum(axis=-1)[neighbours] == 1).all()


@pytest.mark.parametrize(
    ("stock", "name"),
    [
        (digital.constellation_bpsk(), "bpsk"),
        (digital.constellation_qpsk(), "qpsk"),
        (digital.constellation_16qam(), None),
        (digital.constellation_8psk(), None),
    ],
)
def test_the_bits_are_those_of_gnu_radios_slicer(rng, stock, name):
    z = np.array(stock.points()) + 0.02 * noise(rng, stock.arity())
    bits = hard_bits(z, name or stock)
    numbers = bits @ 2 ** np.arange(bits.shape[1])[::-1]
    assert numbers.tolist() == [stock.decision_maker_v([each]) for each in z]


@pytest.mark.parametrize(
    "options",
    [
        {"snr_db": 6},
        {"constellation": "qam16", "snr_db": 14, "chains": 4},
        {"constellation": "qam64", "snr_db": 21},
        {"constellation": "qam16", "snr_db": 17, "mishap": fading(3, 2000)},
        {"snr_db": 12, "mishap": step(0.5)},
    ],
    ids=["qpsk", "four chains", "qam64", "fading", "the gain falls"],
)
def test_they_promise_the_errors_that_are_made(rng, options):
    held, promised, made = bit_errors(Link(QPSK, 2000, **options), rng, 12)
    assert held >= 11 and made > 200
    assert promised == pytest.approx(made, rel=0.25)


def test_symbols_that_the_stream_lacks_say_nothing(rng):
    link = Link(QPSK, 400, snr_db=20)
    (record,) = link.receive(link.bursts(rng, 1)[0][:, :600]).values()
    ratios = abs(mmsync.soft_bits(record["symbols"], record["symbol_noise_var"], "qpsk"))
    assert ratios[:160].min() > 10 and ratios[180:].max() < 1e-9


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        (([1], 0, "qpsk"), "above 0"),
        (([1], np.nan, "qpsk"), "above 0"),
        (([np.nan], 1, "qpsk"), "finite"),
        (([1, 1], [1, 1, 1], "qpsk"), "does not fit"),
        (([1], 1, [1, 2, 3]), "power of two"),
        (([1], 1, "auto"), "one of bpsk"),
    ],
)
def test_bad_arguments(arguments, error):
    with pytest.raises(ValueError, match=error):
        mmsync.soft_bits(*arguments)
