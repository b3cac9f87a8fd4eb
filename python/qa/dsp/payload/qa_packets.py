# SPDX-License-Identifier: GPL-3.0-or-later
"""Lengths and constellations that are found or read from a header; pilots; and layouts."""

import json

import numpy as np
import pytest
from bursts import POINTS, Link, has_slipped, step, wrong
from gnuradio import mmsync
from gnuradio.mmsync import Layout
from support import QPSK, column, noise, symbols

NAMES = list(POINTS)


def test_length_and_constellation_are_found(rng):
    kinds = [(NAMES[k % 5], int(rng.integers(100, 1201))) for k in range(20)]
    contents = (rng.choice(POINTS[name], count) for name, count in kinds)
    link = Link(QPSK, 1200, snr_db=26, content=lambda rng: next(contents))
    samples, sent, _ = link.bursts(rng, len(kinds))
    records = link.receive(samples, payload="auto", constellation="auto")
    assert [(r["constellation"], r["flags"]) for r in records.values()] == [
        (name, []) for name, _ in kinds
    ]
    for k, record in records.items():
        assert record["payload"] == len(record["symbols"]) == pytest.approx(kinds[k][1], abs=1)
        assert np.mean(abs(record["symbols"][:99] - sent[k][:99]) ** 2) < 0.01


def test_a_burst_ends_where_the_next_begins(rng):
    counts = [300, 57, 1000, 120]
    sent = np.concatenate([np.r_[QPSK, symbols(rng, count)] for count in counts])
    samples = np.pad(sent, 300) + 0.1 * noise(rng, len(sent) + 600)
    records = mmsync.process(samples, QPSK, payload="auto")
    assert [(r["payload"], r["flags"]) for r in records] == [(count, []) for count in counts]


@pytest.mark.parametrize(("most", "found"), [(299, (299, ["payload-cut"])), (300, (300, []))])
def test_max_payload(rng, most, found):
    link = Link(QPSK, 300, snr_db=25)
    (record,) = link.receive(link.bursts(rng, 1)[0], payload="auto", max_payload=most).values()
    assert (record["payload"], record["flags"]) == found


def with_header(rng, name, count):
    """Three BPSK symbols name the constellation, and thirteen give the count."""
    bits = np.unpackbits(np.array([NAMES.index(name) << 13 | count], ">u2").view(np.uint8))
    return np.r_[2.0 * bits - 1, rng.choice(POINTS[name], count)]


def read_header(header):
    kind, count = divmod(int(np.packbits(header.real > 0).view(">u2")[0]), 2**13)
    return count, NAMES[kind]


def test_a_header_sets_the_rest(rng):
    kinds = [("qam16", 700), ("bpsk", 1), ("qam64", 333), ("qpsk", 0), ("8psk", 50)]
    contents = (with_header(rng, *kind) for kind in kinds)
    link = Link(QPSK, 716, 2.5, snr_db=32, content=lambda rng: next(contents))
    samples, sent, _ = link.bursts(rng, len(kinds))
    records = link.receive(samples, payload=read_header, layout=Layout(header=16))
    assert [(r["constellation"], r["payload"]) for r in records.values()] == kinds
    for k, record in records.items():
        assert record["flags"] == []
        np.testing.assert_allclose(np.r_[record["header"], record["symbols"]], sent[k], atol=0.15)


def test_a_refused_header_and_a_failing_function_cost_one_packet_each(rng):
    link = Link(QPSK, 116, snr_db=20, content=lambda rng: with_header(rng, "qpsk", 100))
    answers = iter([lambda: 100, lambda: None, lambda: 1 / 0, lambda: -3, lambda: 10**9])
    options = {"payload": lambda _: next(answers)(), "max_payload": 100, "layout": "header=16"}
    with pytest.warns(mmsync.SyncWarning, match="payload function failed.*ZeroDivisionError"):
        records = link.receive(link.bursts(rng, 5)[0], **options).values()
    assert [(r["payload"], r["flags"]) for r in records] == [
        (100, []),
        *[(0, ["payload-header"])] * 3,
        (100, ["payload-cut"]),
    ]
    assert all(len(record["header"]) == 16 for record in records)


def piloted(rng, blocks=60):
    """Each block of 16 opens with a pilot, which is 1 and j in turn."""
    return np.c_[np.resize([1, 1j], blocks), symbols(rng, blocks, 15)].ravel()


PILOTS = Layout(block=16, pilots=[0], pilot_values=[1, 1j])


def test_pilots_undo_a_quarter_turn(rng):
    link = Link(QPSK, 960, snr_db=20, content=piloted, mishap=step(1j))
    samples, sent, _ = link.bursts(rng, 6)
    records = link.receive(samples, payload=60, layout=PILOTS)
    assert len(records) == 6
    for k, record in records.items():
        data = sent[k].reshape(60, 16)[:, 1:].ravel()
        assert record["symbols"].shape == record["symbol_noise_var"].shape == (60, 15)
        assert wrong(record["symbols"].ravel(), data, "qpsk").sum() < 50


@pytest.mark.filterwarnings("ignore:.*payloads are lost")
@pytest.mark.slow
def test_pilots_prevent_slips(rng):
    link = Link(QPSK, 960, snr_db=6, phase_noise=0.04, content=piloted)
    samples, sent, _ = link.bursts(rng, 100)

    def slips(layout, places):
        records = link.receive(samples, payload=60, layout=layout)
        data = np.reshape(sent, (-1, 60, 16))[..., places].reshape(len(sent), -1)
        return sum(has_slipped(r["symbols"].ravel(), data[k]) for k, r in records.items())

    with_pilots = slips(PILOTS, slice(1, None))
    link.content = lambda rng: symbols(rng, 960)
    samples, sent, _ = link.bursts(rng, 100)
    assert slips(Layout(block=16), slice(None)) > 3 * with_pilots


def test_places_in_the_order_of_data_with_silent_ones_and_a_rotation(rng):
    data = rng.choice(POINTS["qam16"], (80, 3))
    blocks = np.c_[data[:, 2], np.full(80, -1), data[:, 0], np.zeros(80), data[:, 1]]
    link = Link(QPSK, 400, constellation="qam16", snr_db=30)
    link.content = lambda rng: blocks.ravel() * np.exp(0.25j * np.pi * np.arange(400))
    layout = Layout(block=5, data=[2, 4, 0], pilots=[1], pilot_values=-1, rotation=np.pi / 4)
    for payload in (80, "auto"):
        (record,) = link.receive(link.bursts(rng, 1)[0], payload=payload, layout=layout).values()
        np.testing.assert_allclose(record["symbols"], data, atol=0.15)


@pytest.mark.parametrize(
    ("training", "sent", "told"),
    [
        ("qpsk", {"layout": "block=8,pilots=0,header=2", "constellation": "qam16"}, {"payload": 5}),
        ("qpsk", {"layout": Layout(header=9, header_constellation="8psk")}, {"payload": "auto"}),
        ("80211ad", {"layout": "80211ad", "constellation": "qam16"}, {"constellation": "auto"}),
        ("80211ad", {"layout": "80211ad"}, {}),
    ],
)
@pytest.mark.slow
def test_the_simulator_sends_any_layout(training, sent, told):
    link = mmsync.simulate(2, training=training, chains=2, sps=2, snr_db=28, payload=5, **sent)
    records = mmsync.process(link.samples, link.training, sps=2, max_cfo=0.5, **sent | told)
    for record, truth in zip(records, link.truth, strict=True):
        assert record["flags"] == []
        np.testing.assert_allclose(record["header"], truth.header, atol=0.2)
        np.testing.assert_allclose(record["symbols"], truth.payload, atol=0.2)


def test_text_and_files_give_the_same_layout(tmp_path):
    fields = {"block": 8, "pilots": [0, 1, 2, 7], "pilot_values": [1, -1, "1j", "0.6-0.8j"]}
    (tmp_path / "a.json").write_text(json.dumps(fields | {"header": 2, "format_version": 1}))
    (tmp_path / "b").write_text(
        json.dumps(fields | {"header": 2.0, "pilots": ["0:2", 7]}), "utf-16"
    )
    text = "block=8, pilots=0:2,7, pilot_values=1,-1,1i,0.6-0.8j, header=2"
    for layout in map(mmsync.read_layout, (tmp_path / "a.json", str(tmp_path / "b"), text)):
        assert (layout.block, layout.header, layout.data.tolist()) == (8, 2, [3, 4, 5, 6])
        assert layout.pilot_values.tolist() == [[1, -1, 1j, 0.6 - 0.8j]]


@pytest.mark.parametrize(
    ("layout", "error"),
    [
        ("pilots=0", "give block too"),
        ("block=4,pilots=4", "each of pilots"),
        ("block=4,pilots=1,1", "a place twice"),
        ("block=4,pilots=1,data=0:1", "both data and pilots"),
        ("block=2,pilots=0:1", "data is empty"),
        ("block=4,pilots=0:1,pilot_values=1,1,1", "each of the 2 pilots"),
        ("block=4,block=5", "block twice"),
        ("block=4,pilots=3:1", "runs backwards"),
        ("blocks=4", "no field 'blocks'"),
        ("block=four", "'four' is not a number"),
        ("header=2,header_constellation=ook", "header_constellation must be one of"),
        ("80211zz", "must be a Layout, 80211a, "),
        ('{"format_version": 2}', "newer gr-mmsync"),
        ("[1]", "one JSON object"),
    ],
)
def test_a_bad_layout(tmp_path, layout, error):
    if layout[0] in "{[":
        (tmp_path / "a.json").write_text(layout)
        layout = tmp_path / "a.json"
    with pytest.raises(ValueError, match=error):
        mmsync.read_layout(layout)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"layout": "block=4"}, "needs payload too"),
        ({"payload": len}, "give a layout that has one"),
        ({"payload": "all"}, "auto"),
        ({"layout": "80211ad"}, "80211ad"),
    ],
)
def test_options_that_do_not_fit_together(options, error):
    with pytest.raises(ValueError, match=error):
        mmsync.process(np.zeros(5000, complex), "qpsk", **options)


def test_lengths_and_constellations_reach_the_records_columns():
    link = mmsync.simulate(3, chains=1, snr_db=25, payload=150, constellation="8psk")
    records = mmsync.process(link.samples, link.training, payload="auto", constellation="auto")
    assert column(records, "payload") == pytest.approx([150] * 3, abs=1)
    assert "header" not in records[0]
