# SPDX-License-Identifier: GPL-3.0-or-later
"""Sweeps from the simulator, through the command and the block."""

import csv
import shlex

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, mmsync
from support import QPSK, column, json_lines, run

SPARSE = {"clusters": 3, "rays": 1, "payload": 16, "gap": 48}


def trained(samples, link, chunk=None, **options):
    top, store = gr.top_block(), blocks.message_debug()
    books = {"combiners": link.combiners, "precoders": link.precoders, "period": 128}
    arrays = {
        "rx_array": f"ula:{link.combiners.shape[1]}",
        "tx_array": f"ula:{link.precoders.shape[1]}",
    }
    trainer = mmsync.beam_trainer(QPSK, 4, **arrays | books | options)
    for port, row in enumerate(samples):
        top.connect(blocks.vector_source_c(row), (trainer, port))
    top.msg_connect(trainer, "beams", store, "store")
    top.run(*([chunk] if chunk else []))
    assert trainer.error is None
    return [pmt.to_python(store.get_message(k)) for k in range(store.num_messages())]


def loss_db(h, record):
    return 20 * np.log10(
        np.linalg.norm(h, 2) / abs(record["combiner"].conj() @ h @ record["precoder"])
    )


def test_a_simulated_frame_hears_the_true_channel_through_its_beams():
    link = mmsync.simulate(8, sweep=8, snr_db=np.inf, cfo=0, coherent=True, **SPARSE)
    (true,), line = link.sweeps, mmsync.Array("ula:32")
    h = (line.steering(true.arrival) * true.gain) @ line.steering(true.departure).conj().T
    gains = [link.samples[:, t.start : t.start + 64] @ QPSK.conj() / 64 for t in link.truth]
    wanted = np.einsum("mai,ab,mb->mi", link.combiners.conj(), h, link.precoders)
    np.testing.assert_allclose(gains, wanted, atol=1e-4)


@pytest.mark.filterwarnings("ignore:the sweep at .* is ambiguous")
@pytest.mark.parametrize(("sweep_gap", "skipped"), [(0, 0), (0, 3000), (1777, 0), (20000, 0)])
def test_sweeps_too_weak_for_any_single_frame(sweep_gap, skipped):
    link = mmsync.simulate(192, sweep=64, sweep_gap=sweep_gap, snr_db=-15, cfo=0.2, **SPARSE)
    assert len(mmsync.detect(link.samples, QPSK)) < 10
    records, true = trained(link.samples[:, skipped:], link), link.sweeps[skipped > 0 :]
    assert [record["start"] + skipped for record in records] == [sweep.start for sweep in true]
    assert max(loss_db(true[0].channel, record) for record in records) < 0.3


@pytest.mark.filterwarnings("ignore:the sweep at .* is ambiguous")
def test_cuts_change_nothing_and_a_fractional_period_is_followed():
    link = mmsync.simulate(
        64, sweep=32, sweep_gap=900, fading=True, clock_ppm=2000, snr_db=5, **SPARSE
    )
    whole, cut = (trained(link.samples, link, chunk, period=128.256) for chunk in (None, 333))
    assert column(whole, "start") == pytest.approx([sweep.start for sweep in link.sweeps], abs=1)
    assert column(whole, "cfo").tolist() == column(cut, "cfo").tolist()
    assert max(loss_db(s.channel, r) for s, r in zip(link.sweeps, whole, strict=True)) < 0.1


@pytest.mark.filterwarnings("ignore:the sweep at .* is ambiguous")
def test_an_endless_dft_sweep_needs_its_start():
    small = {"rx_antennas": 8, "tx_antennas": 8, "codebook": "dft", "cfo": 0.1, "snr_db": 0}
    link = mmsync.simulate(48, sweep=16, **SPARSE | small | {"clusters": 1})
    with pytest.warns(mmsync.SyncWarning, match="could as well start at"):
        assert ["alias" in r["flags"] for r in trained(link.samples, link)] == [True] * 3
    records = trained(link.samples, link, start=48)
    assert column(records, "start").tolist() == [48, 2096, 4144]
    assert not any("alias" in record["flags"] for record in records)


def test_the_loop_closes():
    link = mmsync.Link(sweep=32, dwell=1000, frames=1032, snr_db=-5, **SPARSE)
    books = {"combiners": link.combiners, "precoders": link.precoders, "period": link.period}
    timing = {"start": 48, "sweep_period": link.sweep_period, "buffer": 2048}
    top, store = gr.top_block(), blocks.message_debug()
    source = mmsync.mimo_source(link, buffer=2048)
    trainer = mmsync.beam_trainer(QPSK, 4, rx_array="ula:32", tx_array="ula:32", **books, **timing)
    for port in range(4):
        top.connect((source, port), (trainer, port))
    top.msg_connect(trainer, "beams", source, "beams")
    top.msg_connect(source, "truth", store, "store")
    top.run()
    last = pmt.to_python(store.get_message(store.num_messages() - 1))
    best = np.linalg.norm(link.channel.matrix, 2) ** 2 / last["noise_var"]
    assert 10 * np.log10(last["chain_snr"][0] / best) == pytest.approx(0, abs=0.1)
    assert trainer.latest("beam_snr_db") == pytest.approx(10 * np.log10(best), abs=0.5)


def test_the_command_and_its_reports(tmp_path):
    pytest.importorskip("sigmf")
    flags = ["--sweep", 32, "--frames", 64, "--clusters", 2, "--rays", 1, "--fading", "--snr", -8]
    advice = run("simulate", "s", *flags, "--sweep-gap", 700, cwd=tmp_path).stdout.split(
        "Next: mmsync"
    )[1]
    outputs = [x for end in ("csv", "npz", "mat", "sigmf-meta") for x in ("--output", f"out.{end}")]
    more = ["--json", "--plot", "out.png", "--phase-bits", 2]
    records = json_lines(run(*shlex.split(advice), *outputs, *more, cwd=tmp_path).stdout)
    truth = json_lines((tmp_path / "s-paths.jsonl").read_text())
    assert any("ambiguous-angle" not in record["flags"] for record in records)
    for record, true in zip(records, truth, strict=True):
        assert record["start"] == true["start"]
        miss = abs(record["departure_deg"][0] - true["departure_deg"][0])
        assert miss < 4 * record["departure_std_deg"][0] or "ambiguous-angle" in record["flags"]
        assert set(np.round(np.abs(record["combiner"]) * 32**0.5, 6).ravel()) == {0, 1}
    for ending in ("csv", "npz", "mat"):
        assert mmsync.read_report(tmp_path / f"out.{ending}") == records
    assert (
        mmsync.read_report(tmp_path / "out.sigmf-meta")[1]["arrival_deg"]
        == records[1]["arrival_deg"]
    )
    assert (tmp_path / "out.png").stat().st_size > 10_000

    rows = np.load(tmp_path / "s-combiners.npy").swapaxes(1, 2).reshape(-1, 32)
    np.savetxt(tmp_path / "w.csv", rows, delimiter=",")
    np.testing.assert_allclose(
        mmsync.read_codebook(tmp_path / "w.csv", 32, 4), np.load(tmp_path / "s-combiners.npy")
    )


@pytest.mark.slow
def test_a_codebook_in_the_wrong_order(tmp_path):
    pytest.importorskip("sigmf")
    flags = ["--sweep", 32, "--frames", 64, "--clusters", 2, "--rays", 1, "--fading", "--snr", -8]
    advice = run("simulate", "s", *flags, "--sweep-gap", 700, cwd=tmp_path).stdout
    np.save(tmp_path / "w.npy", np.load(tmp_path / "s-combiners.npy")[::-1, :, ::-1])
    done = run(*shlex.split(advice.split("Next: mmsync")[1]), "--combiners=w.npy", cwd=tmp_path)
    assert "do not explain this sweep" in done.stderr
    assert done.stdout.count("Sweep at") == done.stdout.count("! distorted") == 2


@pytest.mark.slow
def test_demo(tmp_path):
    assert float(run("demo", "beams", cwd=tmp_path).stdout.split("beams lose ")[1].split()[0]) < 0.3


@pytest.mark.slow
def test_the_study(tmp_path):
    flags = [
        "--frames",
        32,
        "--snr",
        -5,
        "--trials",
        25,
        "--link",
        "clusters=1",
        "--link",
        "rays=1",
    ]
    run("sweep", "beams", *flags, "--output", tmp_path)
    with (tmp_path / "beams.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert float(row["sine_error"]) == pytest.approx(float(row["sine_bound"]), rel=0.35)
    assert float(row["loss_db"]) < float(row["omp_loss_db"]) < float(row["dft_loss_db"])
    assert (tmp_path / "beams.png").exists()
