# SPDX-License-Identifier: GPL-3.0-or-later
"""Each form that people's captures come in gives the clean samples, and so the clean frames."""

import os
import struct
import subprocess
import threading
import wave

import h5py
import numpy as np
import pytest
from gnuradio import mmsync
from scipy.io import savemat, wavfile
from support import COMMAND, QPSK, ROOT, column, json_lines, run, stream, tone

OCTAVE = ROOT / "python/qa/io/octave"
STARTS = [100, 900, 2000]


@pytest.fixture
def words(rng):
    """(samples, chains, I and Q) in 16 bits."""
    samples = stream(rng, STARTS, 2500, chains=3, payload=100)[0].T * 1500
    return np.stack([samples.real, samples.imag], axis=-1).round().astype("<i2")


def clean(words):
    return ((words[..., 0] + 1j * words[..., 1]) / 32768).T.astype(np.complex64)


def frames_of(source, **options):
    """Some, or two readings of a file would agree on nothing."""
    records = mmsync.process(source, QPSK, **options)
    assert records
    return [
        {name: value for name, value in each.items() if name != "recording"} for each in records
    ]


def riff(data, channels, width, code=1, before=b"", after=b"", size=None, magic=b"RIFF"):
    form = struct.pack("<HHIIHH", code, channels, 2_000_000, 0, channels * width, 8 * width)
    if code == 0xFFFE:
        form += struct.pack("<HHIH14x", 22, 8 * width, 0, 1)
    body = before + b"fmt " + struct.pack("<I", len(form)) + form
    body += b"data" + struct.pack("<I", len(data) if size is None else size) + data + after
    return magic + struct.pack("<I", len(body) + 4) + b"WAVE" + body


def by_the_wave_module(path, words):
    with wave.open(str(path), "wb") as file:
        file.setparams((6, 3, 2_000_000, 0, "NONE", ""))
        file.writeframes(np.pad(words[..., None].view("u1"), [(0, 0)] * 3 + [(1, 0)]).tobytes())


def by_libsndfile(path, words):
    blocks, gr = pytest.importorskip("gnuradio.blocks"), pytest.importorskip("gnuradio.gr")
    top = gr.top_block()
    sink = blocks.wavfile_sink(str(path), 6, 2_000_000, blocks.FORMAT_RF64, blocks.FORMAT_FLOAT)
    for port, values in enumerate(words.reshape(-1, 6).T / 32768):
        top.connect(blocks.vector_source_f(values), (sink, port))
    top.run()
    sink.close()
    assert path.read_bytes()[:4] == b"RF64"


def hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        file.attrs["sample_rate"] = 2e6
        for name, values in datasets.items():
            file[f"run/{name}"] = values


def matlab(path, **variables):
    with path.open("wb") as file:
        savemat(file, {"Fs": 2e6} | variables)


def npz(path, **arrays):
    with path.open("wb") as file:
        np.savez(file, fs=2e6, **arrays)


def cells(*members):
    array = np.empty(len(members), object)
    array[:] = members
    return array


def matlab_73_cells(path, words):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["fs"] = [[2e6]]
        for k, chain in enumerate(clean(words)):
            file[f"#refs#/{k}"] = chain.view([("real", "f4"), ("imag", "f4")])[None]
            file[f"#refs#/{k}"].attrs["MATLAB_class"] = np.bytes_("single")
        file["rx"] = np.array([[file[f"#refs#/{k}"].ref] for k in range(3)], h5py.ref_dtype)
        file["rx"].attrs["MATLAB_class"] = np.bytes_("cell")


WRITERS = {
    "wav 16": lambda p, w: wavfile.write(p, 2_000_000, w.reshape(-1, 6)),
    "wav 32": lambda p, w: wavfile.write(p, 2_000_000, w.reshape(-1, 6).astype("i4") << 16),
    "wav float": lambda p, w: wavfile.write(p, 2_000_000, w.reshape(-1, 6) / 32768),
    "wav 24": by_the_wave_module,
    "rf64": by_libsndfile,
    "wav extensible, with other chunks": lambda p, w: p.write_bytes(
        riff(w.tobytes(), 6, 2, 0xFFFE, b"odd \3\0\0\0abc\0", b"LIST\x10\0\0\0" + b"x" * 16)
    ),
    "wav of a killed recorder": lambda p, w: p.write_bytes(riff(w.tobytes(), 6, 2, size=0)),
    "hdf5": lambda p, w: hdf5(p, rx=clean(w), time=np.arange(2500)),
    "hdf5 pairs": lambda p, w: hdf5(p, rx=w),
    "hdf5 records": lambda p, w: hdf5(p, rx=w.view([("I", "<i2"), ("Q", "<i2")])[..., 0]),
    "hdf5 parts": lambda p, w: hdf5(p, rx_re=w[..., 0].T, rx_im=w[..., 1].T),
    "matlab parts": lambda p, w: matlab(p, I=w[..., 0], Q=w[..., 1], t=np.arange(2500.0)),
    "matlab parts in a struct": lambda p, w: matlab(
        p, adc={"iData": clean(w).real, "qData": clean(w).imag}
    ),
    "matlab pairs": lambda p, w: matlab(p, rx=w.transpose(2, 1, 0)),
    "matlab cells": lambda p, w: matlab(p, rx=cells(*clean(w))),
    "matlab cells of pairs": lambda p, w: matlab(p, rx=cells(*w.swapaxes(0, 1))),
    "matlab 7.3 cells": matlab_73_cells,
    "npz unsigned pairs": lambda p, w: npz(p, rx=w.view("u2") ^ 0x8000),
    "npz parts": lambda p, w: npz(p, real=clean(w).real, imag=clean(w).imag),
}


@pytest.mark.parametrize("form", WRITERS)
def test_content_comes_before_the_name(tmp_path, words, form):
    path = tmp_path / "misnamed.cf32"
    WRITERS[form](path, words)
    recording = mmsync.open_recording(path)
    np.testing.assert_array_equal(np.hstack(list(recording.chunks(999))), clean(words))
    found = frames_of(path)
    assert column(found, "start").tolist() == STARTS
    assert found == frames_of(clean(words), sample_rate=2e6)


def test_a_header_counts_for_more_than_the_format(tmp_path, words):
    WRITERS["wav 16"](tmp_path / "x.bin", words)
    with pytest.warns(mmsync.SyncWarning, match="WAV.*not --format ci16"):
        recording = mmsync.open_recording(tmp_path / "x.bin", format="ci16")
    np.testing.assert_array_equal(recording.read(), clean(words))
    with pytest.raises(ValueError, match="says 3 chain"):
        mmsync.open_recording(tmp_path / "x.bin", chains=2)


@pytest.mark.parametrize(
    ("name", "content", "error"),
    [
        ("x.cf32", b"\x1f\x8b\x08" + bytes(61), "gzip; unpack"),
        ("x.mat", b"Octave-1-L" + bytes(54), "-v7"),
        ("x.cf32", b'{"global": {"core:datatype": "ci8"}}    ', "SigMF metadata"),
        ("x.wav", riff(bytes(64), 1, 2), "1 channel"),
        ("x.wav", riff(bytes(64), 2, 1, code=7), "neither plain"),
        ("x.wav", riff(bytes(64), 2, 2)[:30], "WAV file"),
        ("x.wav", bytes(64), "no WAV header"),
        ("SDRSharp_20210830_200034Z_437097377Hz_AF.wav", riff(bytes(64), 2, 2), "audio"),
        (
            "x.mat",
            b"# name: x\n# type: complex matrix\n# rows: 1\n# columns: 3\n (1,2)",
            "header says 6",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_says_why(tmp_path, name, content, error):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=error):
        mmsync.open_recording(tmp_path / name)


def test_a_wav_file_that_is_cut_off(tmp_path, words):
    (tmp_path / "x.wav").write_bytes(riff(words.tobytes(), 6, 2)[:-1200])
    with pytest.warns(mmsync.SyncWarning, match="cut off"):
        np.testing.assert_array_equal(
            mmsync.open_recording(tmp_path / "x.wav").read(), clean(words)[:, :-100]
        )


def test_a_wav_file_whose_size_has_overflowed(tmp_path):
    with (tmp_path / "x.wav").open("wb") as file:
        file.write(riff(bytes(400), 2, 2))
        file.truncate(44 + 400 + 2**32)
    assert mmsync.open_recording(tmp_path / "x.wav").length == 100 + 2**30


@pytest.mark.parametrize(
    ("name", "auxi", "rate", "carrier"),
    [
        ("gqrx_20230806_151838_428000000_200000_fc.raw", None, 2e5, 428e6),
        ("SDRSharp_20170312_060959Z_137650kHz_IQ.wav", b"", 2e6, 137.65e6),
        ("baseband_145449912Hz_12-30-01_04-10-2020.wav", b"", 2e6, 145449912),
        ("SDRSharp_20150804_204012Z_0Hz_IQ.wav", b"", 2e6, None),
        ("x.wav", struct.pack("<H30xI", 2024, 7_100_000), 2e6, 7.1e6),
        ("x.wav", '<?xml?><D RadioCenterFreq="7100000"/>'.encode("utf-16-le"), 2e6, 7.1e6),
    ],
    ids=range(6),
)
def test_rate_and_carrier(tmp_path, words, name, auxi, rate, carrier):
    one = clean(words)[0].tobytes()
    chunk = b"auxi" + struct.pack("<I", len(auxi)) + auxi if auxi else b""
    (tmp_path / name).write_bytes(one if auxi is None else riff(one, 2, 4, 3, chunk))
    recording = mmsync.open_recording(tmp_path / name)
    assert (recording.sample_rate, recording.carrier) == (rate, carrier)
    np.testing.assert_array_equal(recording.read(), clean(words)[:1])


@pytest.mark.parametrize(
    ("ending", "kind"), [("16s", "i1"), ("16u", "u1"), ("32s", "<i2"), ("32u", "<u2")]
)
def test_urhs_endings(tmp_path, ending, kind):
    limits = np.iinfo(kind)
    np.array([limits.min, (limits.min + limits.max + 1) // 2], kind).tofile(
        tmp_path / f"x.complex{ending}"
    )
    assert mmsync.open_recording(tmp_path / f"x.complex{ending}").read().tolist() == [[-1]]


@pytest.mark.parametrize("name", ["rate", "fs"])
def test_a_small_rate_is_no_sample_rate(tmp_path, words, name):
    savemat(tmp_path / "x.mat", {"rx": clean(words), name: 1})
    with pytest.warns(mmsync.SyncWarning, match=f"{name} = 1 is too small"):
        assert "cfo_hz" not in frames_of(tmp_path / "x.mat")[0]
    savemat(tmp_path / "x.mat", {"rx": clean(words), name: 1, "samp_rate": 5e6})
    assert mmsync.open_recording(tmp_path / "x.mat").sample_rate == 5e6


def test_parts_by_name(tmp_path, words):
    savemat(tmp_path / "x.mat", {"a": words[..., 0], "b": words[..., 1]})
    with pytest.raises(ValueError, match="I,Q"):
        mmsync.open_recording(tmp_path / "x.mat")
    np.testing.assert_array_equal(
        mmsync.open_recording(tmp_path / "x.mat", variable="a,b").read(), clean(words)
    )


@pytest.mark.parametrize("file", ["text.mat", "hdf5.mat", "v7.mat"])
@pytest.mark.parametrize(
    "variable", ["rx", "s.inner", "chains", "words", "I,Q", "narrow", "captures{2}"]
)
def test_workspaces_that_octave_saved(file, variable):
    wanted = np.load(OCTAVE / "clean.npy")
    recording = mmsync.open_recording(OCTAVE / file, variable=variable)
    np.testing.assert_array_equal(recording.read(), wanted)
    assert (recording.sample_rate, recording.carrier) == (2e6, 28e9)
    training = mmsync.read_training(OCTAVE / file, variable="t")
    assert column(mmsync.process(recording, training), "start").tolist() == [11]


@pytest.mark.parametrize("file", ["text.mat", "hdf5.mat", "v7.mat"])
@pytest.mark.parametrize("variable", ["cube", "captures"])
def test_octaves_stacks(file, variable):
    wanted = np.load(OCTAVE / "clean.npy")
    recording = mmsync.open_recording(OCTAVE / file, variable=variable)
    np.testing.assert_array_equal(
        [each.read() for each in recording.captures], [-wanted, wanted, wanted]
    )


@pytest.mark.parametrize(
    ("name", "axes", "chains"),
    [
        ("x.npy", (0, 1, 2), None),
        ("x.npy", (0, 2, 1), None),
        ("x.npy", (2, 1, 0), None),
        ("x.npy", (1, 0, 2), 3),
        ("x.mat", (2, 1, 0), None),
        ("x.mat", (1, 2, 0), None),
        ("x.mat", (0, 1, 2), None),
        ("x.h5", (0, 1, 2), None),
    ],
)
def test_a_stack_of_captures(tmp_path, rng, name, axes, chains):
    captures = np.array([stream(rng, [50 * k], 300, chains=3)[0] for k in range(5)])
    path, stored = tmp_path / name, captures.transpose(axes)
    {
        "x.npy": lambda: np.save(path, stored),
        "x.mat": lambda: savemat(path, {"rx": stored}),
        "x.h5": lambda: hdf5(path, rx=stored),
    }[name]()
    wanted = [
        frames_of(each, sample_rate=2e6)[0] | {"capture": k} for k, each in enumerate(captures)
    ]
    stacked = frames_of(captures, sample_rate=2e6)
    assert frames_of(path, chains=chains, sample_rate=2e6) == stacked
    # The earlier captures rule some phase noise out, which only the error bars show.
    shared = dict.fromkeys(["cfo_std", "cfo_std_hz", "phase_std"])
    assert [record | shared for record in stacked] == [record | shared for record in wanted]
    np.testing.assert_array_equal(
        mmsync.open_recording(path, chains=chains).read(), np.hstack(captures)
    )


def test_a_stacks_reports(tmp_path, rng):
    np.save(tmp_path / "x.npy", [stream(rng, [40], 300)[0] for _ in range(3)])
    outputs = ["--output=x.csv", "--output=x.npz", "--plot=x.png"]
    assert (
        " 2:40 "
        in run("estimate", "x.npy", "--training=qpsk", "--start=40", *outputs, cwd=tmp_path).stdout
    )
    for name in ("x.csv", "x.npz"):
        assert [record["capture"] for record in mmsync.read_report(tmp_path / name)] == [0, 1, 2]


@pytest.mark.parametrize("form", ["raw", "wav 16", "wav of a killed recorder", "matlab cells"])
def test_a_fifo(tmp_path, words, form):
    words = np.tile(words, (40, 1, 1))
    WRITERS.get(form, lambda p, w: w.tofile(p))(tmp_path / "file", words)
    os.mkfifo(tmp_path / "x.ci16")
    threading.Thread(
        target=(tmp_path / "x.ci16").write_bytes,
        args=[(tmp_path / "file").read_bytes()],
        daemon=True,
    ).start()
    assert frames_of(tmp_path / "x.ci16", chains=3, rate=2e6, period=2500) == frames_of(
        clean(words), rate=2e6, period=2500
    )


def test_standard_input(words):
    def piped(data, *flags):
        command = [*COMMAND, "estimate", "-", "--training=qpsk", "--chains=3", "--json", *flags]
        return subprocess.run(command, input=data, capture_output=True, timeout=60)

    done = piped(words.tobytes() + b"x", "--format=ci16")
    assert b"last 1 byte" in done.stderr
    assert json_lines(done.stdout.decode()) == [
        r | {"recording": "-"} for r in frames_of(clean(words))
    ]
    assert b"give --format" in piped(words.tobytes()).stderr


def test_a_pipe_is_read_once(tmp_path):
    os.mkfifo(path := tmp_path / "x.cf32")
    threading.Thread(target=path.write_bytes, args=[bytes(80)], daemon=True).start()
    recording = mmsync.open_recording(path)
    assert recording.read().shape == (1, 10)
    with pytest.raises(ValueError, match="only once"):
        recording.read()


def test_trainings_in_the_new_forms(tmp_path):
    pairs = np.stack([QPSK.real, QPSK.imag], axis=1)
    wavfile.write(tmp_path / "t.wav", 48000, pairs)
    hdf5(tmp_path / "t.h5", i=QPSK.real, q=QPSK.imag)
    (1000 * pairs).astype(">i2").tofile(tmp_path / "t.bin")
    os.mkfifo(tmp_path / "fifo")
    threading.Thread(
        target=(tmp_path / "fifo").write_text, args=[str(QPSK.tolist())], daemon=True
    ).start()
    for source, options in [
        ("fifo", {}),
        ("t.wav", {}),
        ("t.h5", {}),
        ("t.bin", {"format": "ci16_be"}),
        ("t.bin,format=ci16_be", {}),
    ]:
        np.testing.assert_allclose(
            mmsync.read_training(f"{tmp_path}/{source}", **options), QPSK, atol=1e-6
        )


TEXTS = {
    "x.csv": lambda p, w: np.savetxt(p, w[:, 0] / 32768, "%.17g", ",", header="re,im", comments=""),
    "x.dat": lambda p, w: np.savetxt(p, w[:, 0, ::-1] / 32768, header="Q I"),
    "x.txt": lambda p, w: np.savetxt(p, clean(w)[0]),
    "x.cf32": lambda p, w: p.write_text(
        "Scope export\nTime (us);I;Q\n"
        + "".join(
            f"{k / 2};{z.real};{z.imag}\n" for k, z in enumerate(clean(w)[0].tolist())
        ).replace(".", ",")
    ),
}


@pytest.mark.parametrize("count", [300, 2500])
@pytest.mark.parametrize("name", TEXTS)
def test_text(tmp_path, words, name, count):
    TEXTS[name](tmp_path / name, words[:count])
    recording = mmsync.open_recording(tmp_path / name)
    np.testing.assert_array_equal(recording.read(), clean(words)[:1, :count])
    assert recording.sample_rate == (2e6 if name == "x.cf32" else None)


def test_a_fault_far_down_a_long_text_is_named(tmp_path):
    (tmp_path / "x.csv").write_text("I,Q\n" + "0.5,1\n" * 2100 + "0.5,oops\n1,1\n")
    with pytest.raises(ValueError, match="line 2102: 'oops'"):
        mmsync.open_recording(tmp_path / "x.csv")


def test_a_header_to_skip_and_a_row_of_interleaved_values(tmp_path, words):
    (tmp_path / "x.ci16").write_bytes(b"BLUE, 13 long" + words.tobytes())
    np.save(tmp_path / "x.npy", words.ravel())
    wanted = frames_of(clean(words))
    assert frames_of(tmp_path / "x.ci16", chains=3, skip_bytes=13) == wanted
    assert frames_of(tmp_path / "x.npy", chains=3, format="ci16") == wanted
    with pytest.warns(mmsync.SyncWarning, match="I, Q, I, Q.*--real"):
        assert frames_of(tmp_path / "x.npy", chains=3) == wanted
    with pytest.raises(ValueError, match="leave out --skip-bytes"):
        mmsync.open_recording(tmp_path / "x.npy", skip_bytes=8)


@pytest.mark.parametrize("name", ["x.wav", "x.f32", "x.npy", "x.csv"])
def test_real_samples_are_made_analytic(tmp_path, name):
    wanted = (0.3 * tone(0.02, 3001) + 0.5j * tone(0.4, 3001)).astype(np.complex64)
    {
        "x.wav": lambda path, values: wavfile.write(path, 48000, values),
        "x.f32": lambda path, values: values.tofile(path),
        "x.npy": np.save,
        "x.csv": np.savetxt,
    }[name](tmp_path / name, wanted.real.copy())
    recording = mmsync.open_recording(tmp_path / name, real=True)
    np.testing.assert_array_equal(np.hstack(list(recording.chunks(100))), recording.read())
    assert recording.read().shape == (1, 3001)
    assert abs(recording.read()[0] - wanted)[255:-255].max() < 1e-4
    with pytest.raises(ValueError, match="--real"):
        mmsync.open_recording(tmp_path / name)


def test_each_array_has_its_own_rate(tmp_path, words):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        for name, rate in (("a", 1e6), ("b", 2e6), ("g/c", None), ("h/d", None)):
            file.create_dataset(name, data=clean(words)).attrs.update({"fs": rate} if rate else {})
        file["g/settings/fs"] = 3e6
    for name, rate in (("a", 1e6), ("b", 2e6), ("g/c", 3e6)):
        assert mmsync.open_recording(tmp_path / "x.h5", variable=name).sample_rate == rate
    with pytest.warns(mmsync.SyncWarning, match="belongs to another array"):
        assert mmsync.open_recording(tmp_path / "x.h5", variable="h/d").sample_rate is None
    savemat(tmp_path / "x.mat", {"x": clean(words), "tx": {"fs": 1e6}, "rx": {"fs": 2e6}})
    with pytest.warns(mmsync.SyncWarning, match="tx.fs and rx.fs disagree"):
        assert mmsync.open_recording(tmp_path / "x.mat").sample_rate is None


def test_digital_rf(tmp_path, words):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["rf_data"] = words.view([("r", "<i2"), ("i", "<i2")])[..., 0]
        file["rf_data"].attrs.update(sample_rate_numerator=10**7, sample_rate_denominator=5)
        file["rf_data_index"] = np.array([[10**7, 0], [10**7 + 3000, 1000]], "u8")
    times = column(frames_of(tmp_path / "x.h5"), "time")
    assert times == pytest.approx(5 + np.array([100, 900, 4000]) / 2e6, abs=1e-9)


def test_a_wav_file_that_goes_on_after_its_stated_size(tmp_path, words):
    (tmp_path / "x.wav").write_bytes(riff(words.tobytes(), 6, 2, size=1200))
    with pytest.warns(mmsync.SyncWarning, match="goes on after"):
        np.testing.assert_array_equal(
            mmsync.open_recording(tmp_path / "x.wav").read(), clean(words)
        )


def test_octaves_diagonal_matrices_and_captured_variables(tmp_path):
    (tmp_path / "x.mat").write_text(
        "# name: W\n# type: diagonal matrix\n# rows: 3\n# columns: 2\n1\n2\n\n"
        "# name: f\n# type: function handle\n@<anonymous>\n@() W\n# length: 1\n"
        "# name: W\n# type: scalar\n7\n"
    )
    assert mmsync.read_combiner(tmp_path / "x.mat").tolist() == [[1, 0], [0, 2], [0, 0]]
