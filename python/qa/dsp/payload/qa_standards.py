# SPDX-License-Identifier: GPL-3.0-or-later
"""The named OFDM layouts, against an 802.11a coder and against GNU Radio's own blocks."""

import numpy as np
import pytest
import wifi
from gnuradio import blocks, digital, fft, gr, mmsync
from ofdm_bursts import WIFI_DATA, WIFI_PILOTS, error_db, over_the_air
from stock_ofdm import packet_of, stock_packets, transmitted
from support import column, noise, symbols

NARROW = {"max_cfo": 0.012, "min_score": 0.4}


def wifi_records(samples, training="80211a", **options):
    return mmsync.process(samples, training, layout="80211a", **NARROW, **options)


def test_every_rate_of_wifi_gives_its_bytes(rng):
    contents = [rng.bytes(rng.integers(10, 90)) for _ in wifi.RATES]
    sent = list(map(wifi.packet, wifi.RATES, contents))
    records = wifi_records(over_the_air(map(wifi.burst, sent), rng, 28, 1.0))
    assert list(map(wifi.decoded, records)) == contents
    assert [(r["payload"], r["flags"]) for r in records] == [(len(each) - 1, []) for each in sent]
    for record, each in zip(records, sent, strict=True):
        assert error_db(np.r_[record["header"], record["symbols"]], each) < -18


@pytest.mark.parametrize(
    ("rate", "training"),
    [(40e6, "80211a"), (30.72e6, "80211a"), (22e6, "80211a-long"), (25e6, "an array")],
)
def test_wifi_at_the_recordings_rate(rng, rate, training):
    sent = wifi.packet(54, rng.bytes(900))
    samples = over_the_air([wifi.burst(sent, rate)], rng, 32, max_cfo=0.005)
    if training == "an array":
        training = mmsync.make_training("80211a", rate=rate)
    (record,) = wifi_records(samples, training, rate=rate)
    assert error_db(record["symbols"], sent[1:]) < -31


def test_the_longest_wifi_packet_is_whole(rng):
    sent = wifi.packet(6, rng.bytes(4091))
    samples = over_the_air([wifi.burst(sent)], rng, 12)
    (record,) = wifi_records(samples)
    assert (record["payload"], record["payload_bytes"], record["flags"]) == (1366, 4095, [])
    assert error_db(record["symbols"], sent[1:]) < -12.5
    (record,) = wifi_records(samples[:, :9000], max_payload=50)
    assert (record["payload"], record["flags"]) == (50, ["payload-cut"])


def test_a_bad_signal_field_is_refused(rng):
    data = wifi.data_field(24, rng.bytes(60))
    fields = [wifi.signal_field(24, 60, parity=1), wifi.signal_field(24, 0)]
    fields += list(np.sign(noise(rng, 30, 1, 48).real))
    records = wifi_records(over_the_air([wifi.burst(np.r_[f, data]) for f in fields], rng, 25))
    assert [(r["flags"], r["payload"], r["evm_db"]) for r in records] == 32 * [
        (["payload-header"], 0, 0)
    ]


@pytest.mark.parametrize("turns", [(1j, 1j), (1, 1j)], ids=["802.11n", "802.11ac"])
@pytest.mark.parametrize("snr_db", [8, 30])
def test_later_standards_are_flagged(rng, turns, snr_db):
    """Even if all the rest looked like 802.11a."""
    sent = wifi.packet(6, rng.bytes(700))
    sent[1:3] *= np.c_[list(turns)]
    with pytest.warns(mmsync.SyncWarning, match="802.11n"):
        (record,) = wifi_records(over_the_air([wifi.burst(sent)], rng, snr_db))
    assert (record["flags"], record["evm_db"]) == (["payload-lost"], 0)


def test_a_wifi_header_before_other_symbols_is_flagged(rng):
    sent = np.r_[wifi.signal_field(24, 200), symbols(rng, 17, 48) * rng.rayleigh(0.7, (17, 48))]
    with pytest.warns(mmsync.SyncWarning, match="payloads are lost"):
        assert wifi_records(over_the_air([wifi.burst(sent)], rng, 30))[0]["evm_db"] == 0


def stock_records(samples, **options):
    return mmsync.process(samples, "gnuradio-ofdm", layout="gnuradio-ofdm", **NARROW, **options)


@pytest.mark.parametrize(("bits", "name"), [(1, "bpsk"), (2, "qpsk"), (3, "gr-8psk")])
def test_stock_packets_of_any_length(rng, bits, name):
    packets = [rng.bytes(length) for length in (1, 2, 8, 9, 50, 97, 140)] + [bytes(90)]
    bursts = transmitted(packets, bits)
    assert bursts[0][:160] == pytest.approx(mmsync.make_training("gnuradio-ofdm"), abs=0.1)
    records = stock_records(over_the_air(bursts, rng, 25, 0.5))
    assert list(map(packet_of, records)) == packets
    assert [(r["constellation"], r["flags"]) for r in records] == 8 * [(name, [])]
    assert np.median(column(records, "evm_db")) < -20


def test_stock_packets_back_to_back_and_scrambled(rng):
    bursts = transmitted([rng.bytes(20 + k) for k in range(12)], scramble_bits=True)
    records = stock_records(over_the_air([np.hstack(bursts)], rng, 20))
    assert [(r["payload_bytes"], r["flags"]) for r in records] == [(24 + k, []) for k in range(12)]


@pytest.mark.parametrize(("snr_db", "spread"), [(8, 0), (14, 0), (18, 2)])
def test_more_packets_than_the_stock_receiver_delivers(rng, snr_db, spread):
    packets = [rng.bytes(40) for _ in range(40)]
    samples = over_the_air(transmitted(packets), rng, snr_db, spread)
    ours = set(map(packet_of, stock_records(samples))) & set(packets)
    assert len(ours) >= max(len(stock_packets(blocks.vector_source_c(samples[0]))), 24)


@pytest.mark.parametrize(("name", "points"), [("80211a", "qam64"), ("gnuradio-ofdm", "8psk")])
def test_the_simulator_writes_a_true_header(name, points):
    told = {"training": name, "layout": name, "chains": 1, "cfo": 0.001, "snr_db": 35}
    link = mmsync.simulate(2, payload=7, constellation=points, **told)
    records = mmsync.process(link.samples, name, layout=name, **NARROW)
    assert error_db(column(records, "symbols"), [each.payload for each in link.truth]) < -33
    with pytest.raises(ValueError, match=f"a payload of {name} has 1 to"):
        mmsync.simulate(1, payload=1000, constellation=points, **told)
    with pytest.raises(ValueError, match="not qam256"):
        mmsync.simulate(1, constellation="qam256", **told)


def test_the_tags_start_gnu_radios_own_ofdm_blocks(rng):
    """As in its rx_ofdm example, with the synchronizer in the place of Schmidl and Cox."""
    bursts = transmitted([rng.bytes(20 + 6 * k) for k in range(5)])
    samples, top = over_the_air(bursts, rng, 15, 0.5, chains=2), gr.top_block()
    block = mmsync.synchronizer("gnuradio-ofdm", 2, **NARROW)
    for port, chain in enumerate(samples):
        top.connect(blocks.vector_source_c(chain), (block, port))
    demux = digital.header_payload_demux(3, 64, 16, "frame_len", "corr_start", True)
    words = np.fft.fftshift(np.fft.fft(bursts[0][:160].reshape(2, 80)[:, 16:]), 1) * 52**0.5 / 64
    points, carriers = digital.constellation_bpsk().base(), [WIFI_DATA]
    equaliser = digital.ofdm_equalizer_simpledfe(
        64, points, carriers, [WIFI_PILOTS], [[1, 1, 1, -1]]
    )
    header = digital.packet_header_ofdm(carriers, 1, "packet_len", "frame_len", "packet_num", 1, 1)
    parser, payloads = digital.packet_headerparser_b(header.formatter()), blocks.vector_sink_c(64)
    top.connect(
        *(block, demux, fft.fft_vcc(64, True, (), True)),
        digital.ofdm_chanest_vcvc(*words.round(4).tolist(), 1),
        digital.ofdm_frame_equalizer_vcvc(equaliser.base(), 16, "frame_len", True, 1),
        *(
            digital.ofdm_serializer_vcc(64, carriers, "frame_len"),
            digital.constellation_decoder_cb(points),
            parser,
        ),
    )
    top.connect((demux, 1), payloads)
    top.msg_connect(parser, "header_data", demux, "header_data")
    top.run()
    sent = np.concatenate([each[240:].reshape(-1, 80)[:, 16:] for each in bursts])
    assert error_db(np.reshape(payloads.data(), sent.shape), sent) < -8
