# SPDX-License-Identifier: GPL-3.0-or-later
"""Every recording format gives the same samples, or an error that names the cause."""

import json
import shutil
import tarfile

import h5py
import numpy as np
import pytest
from flowgraphs import play
from gnuradio import mmsync
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

# Eighths are exact in every format.
SAMPLES = (
    np.random.default_rng(0).integers(-8, 8, (3, 50, 2)).astype(float).view(complex)[..., 0] / 8
)
COMPONENTS = ["f32", "f64", "i32", "i16", "u32", "u16"]
DATATYPES = [f"c{kind}_{order}" for kind in COMPONENTS for order in ("le", "be")] + ["ci8", "cu8"]
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)


def encode(samples, datatype):
    base, _, order = datatype.partition("_")
    parts = np.ascontiguousarray(samples.T).view(float)
    if base[1] != "f":
        parts = (parts + (base[1] == "u")) * 2 ** (int(base[2:]) - 1)
    return parts.astype(f"{'>' if order == 'be' else '<'}{base[1]}{int(base[2:]) // 8}").tobytes()


def write_sigmf(stem, samples=SAMPLES, datatype="cf32_le", captures=(), data=None, **info):
    stem.with_suffix(".sigmf-data").write_bytes(data or encode(samples, datatype))
    core = {"datatype": datatype, "num_channels": len(samples), "version": "1.0.0", **info}
    document = {
        "global": {f"core:{key}": value for key, value in core.items()},
        "captures": [{f"core:{key}": value for key, value in item.items()} for item in captures],
    }
    stem.with_suffix(".sigmf-meta").write_text(json.dumps(document))
    return stem.with_suffix(".sigmf-meta")


def write_v73(path, **arrays):
    """As MATLAB does: a 512-byte header, reversed axes, and complex numbers as a compound."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            stored = np.ascontiguousarray(np.atleast_2d(array).T)
            if np.iscomplexobj(stored):
                stored = stored.view([("real", float), ("imag", float)])
            file.create_dataset(name, data=stored).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {
    "x.npy": lambda path, x: np.save(path, x),
    "fortran.npy": lambda path, x: np.save(path, np.asfortranarray(x).astype(">c8")),
    "x.npz": lambda path, x: np.savez(path, rx=x, fs=2e6, note="text", gains=np.arange(3)),
    "small.npz": lambda path, x: np.savez_compressed(path, x),
    "x.mat": lambda path, x: savemat(path, {"rx": x, "Fs": 2e6, "note": "text"}),
    "struct.mat": lambda path, x: savemat(path, {"run": {"rx": x, "fc": 28e9}}),
    "v73.mat": lambda path, x: write_v73(path, rx=x, fs=2e6),
}


def read(path, size=7, **options):
    return np.hstack(list(mmsync.open_recording(path, **options).chunks(size)))


@pytest.mark.parametrize("datatype", DATATYPES)
def test_sigmf_datatypes(tmp_path, datatype):
    meta = write_sigmf(tmp_path / "x", datatype=datatype)
    for name in (meta, meta.with_suffix(".sigmf-data"), meta.with_suffix("")):
        np.testing.assert_array_equal(read(name), SAMPLES)


@pytest.mark.parametrize("datatype", ["cf32_le", "ci16_le", "cu8"])
def test_sigmf_scaling_and_archives_agree_with_the_sigmf_package(tmp_path, datatype):
    sigmf = pytest.importorskip("sigmf")
    meta = write_sigmf(tmp_path / "x", datatype=datatype, captures=[{"sample_start": 0}])
    meta.write_text(json.dumps(json.loads(meta.read_text()) | {"annotations": []}))
    theirs = sigmf.sigmffile.fromfile(str(meta))
    np.testing.assert_array_equal(theirs.read_samples().T, read(meta))
    theirs.archive(str(tmp_path / "packed.sigmf"))
    np.testing.assert_array_equal(read(tmp_path / "packed.sigmf"), SAMPLES)


@pytest.mark.parametrize("packing", [None, "sigmf", "sigmf.gz", "sigmf.zip"])
@pytest.mark.parametrize("as_pairs", [False, True])
def test_sigmf_collection(tmp_path, packing, as_pairs):
    folder, names = tmp_path / "set", ["z", "a", "m"]
    folder.mkdir()
    for name, chain in zip(names, SAMPLES, strict=True):
        write_sigmf(folder / name, chain[None])
    streams = [[name, "0"] if as_pairs else {"name": name, "hash": "0"} for name in names]
    path = folder / "all.sigmf-collection"
    path.write_text(json.dumps({"collection": {"core:streams": streams}}))
    if packing == "sigmf.zip":
        path = shutil.make_archive(tmp_path / "x.sigmf", "zip", tmp_path, "set")
    elif packing:
        path = tmp_path / f"x.{packing}"
        with tarfile.open(path, "w:gz" if packing.endswith("gz") else "w") as tar:
            tar.add(folder, "set")
    np.testing.assert_array_equal(read(path), SAMPLES)


def test_sigmf_captures_headers_and_offset(tmp_path):
    captures = [
        {
            "sample_start": 1000,
            "frequency": 1e9,
            "datetime": "2026-01-01T00:00:00.123456789Z",
            "header_bytes": 3,
        },
        {
            "sample_start": 1020,
            "frequency": 2e9,
            "datetime": "2026-01-01T01:00:05+01:00",
            "header_bytes": 5,
        },
        {"sample_start": 1030, "global_index": 1100},
    ]
    data = (
        b"abc"
        + encode(SAMPLES[:, :20], "ci8")
        + b"hello"
        + encode(SAMPLES[:, 20:], "ci8")
        + b"end!!!!"
    )
    meta = write_sigmf(
        tmp_path / "x",
        SAMPLES,
        "ci8",
        captures,
        data,
        offset=1000,
        trailing_bytes=7,
        sample_rate=1e6,
    )
    result = play(mmsync.recording_source(meta))
    np.testing.assert_array_equal(result.samples, SAMPLES)
    assert result.tagged("rx_freq", 2) == ([0, 20], [1e9, 2e9])
    assert result.tagged("rx_time") == ([0, 20], [(1767225600, 0.123456789), (1767225605, 0)])
    assert result.tagged("mmsync_lost") == ([30], [70])


@pytest.mark.parametrize(
    ("extension", "datatype"),
    [
        ("cfile", "cf32"),
        ("FC32", "cf32"),
        ("cf64", "cf64"),
        ("sc16", "ci16"),
        ("cs16", "ci16"),
        ("cs8", "ci8"),
        ("cu8", "cu8"),
    ],
)
def test_raw_interleaved_and_one_file_a_chain(tmp_path, extension, datatype):
    paths = [tmp_path / f"{name}.{extension}" for name in "abcx"]
    for path, samples in zip(paths, [*SAMPLES[:, None], SAMPLES], strict=True):
        path.write_bytes(encode(samples, datatype))
    np.testing.assert_array_equal(read(paths[:3]), SAMPLES)
    np.testing.assert_array_equal(read(paths[3], chains=3), SAMPLES)
    np.testing.assert_array_equal(
        read(paths[3].rename(tmp_path / "x.bin"), chains=3, format=datatype), SAMPLES
    )


@pytest.mark.parametrize("name", WRITERS)
def test_arrays_either_way_round(tmp_path, name):
    for stored, wanted in ((SAMPLES, SAMPLES), (SAMPLES.T, SAMPLES), (SAMPLES[0], SAMPLES[:1])):
        WRITERS[name](tmp_path / name, stored)
        np.testing.assert_array_equal(read(tmp_path / name), wanted)
    recording = mmsync.open_recording(tmp_path / name)
    assert recording.sample_rate == (2e6 if name in ("x.npz", "x.mat", "v73.mat") else None)
    assert recording.carrier == (28e9 if name == "struct.mat" else None)


@seeded
@given(
    st.sampled_from(DATATYPES),
    st.integers(1, 3),
    st.integers(1, 60),
    st.integers(0, 40),
    st.integers(1, 49),
)
@pytest.mark.filterwarnings("ignore:.*cut off mid-sample")
def test_any_cut_is_read_to_the_last_whole_sample(
    tmp_path_factory, datatype, chains, size, extra, whole
):
    data = encode(SAMPLES[:chains], datatype)
    frame = len(data) // 50
    path = tmp_path_factory.getbasetemp() / "cut.bin"
    path.write_bytes(data[: whole * frame + extra % frame])
    np.testing.assert_array_equal(
        read(path, size, chains=chains, format=datatype), SAMPLES[:chains, :whole]
    )


@seeded
@given(
    st.sampled_from(["x.npy", "x.npz", "small.npz", "x.sigmf-meta"]),
    st.floats(0, 1),
    st.binary(max_size=4),
)
@pytest.mark.filterwarnings("ignore")
def test_damage_gives_samples_or_a_clear_error(tmp_path_factory, name, place, junk):
    path = tmp_path_factory.mktemp("damaged") / name
    WRITERS.get(name, write_sigmf)(path, SAMPLES)
    data = path.read_bytes()
    at = int(place * len(data))
    path.write_bytes(data[:at] + junk + data[at + len(junk) :] if junk else data[:at])
    try:
        assert read(path).dtype == np.complex64
    except ValueError as error:
        assert name.split(".")[0] in str(error)


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("x.cf32", lambda p: p.write_bytes(b""), "is empty"),
        ("x.cf32", lambda p: p.write_bytes(b"1234"), "no whole sample"),
        ("x.dat", lambda p: p.write_bytes(bytes(80)), "--format"),
        ("x.f32", lambda p: p.write_bytes(bytes(80)), "real-valued"),
        ("x.npy", lambda p: np.save(p, SAMPLES.real), "real-valued"),
        ("x.npy", lambda p: np.save(p, np.ones((2, 3, 4, 5), complex)), "shape"),
        ("x.npy", lambda p: np.save(p, np.array([Bomb()])), "never unpickled"),
        ("x.npz", lambda p: np.savez(p, a=SAMPLES, b=SAMPLES), "--variable"),
        ("x.mat", lambda p: p.write_bytes(bytes(range(200))), "MATLAB"),
        ("x.sigmf-meta", lambda p: p.write_text("{"), "SigMF metadata"),
        ("x.sigmf-meta", lambda p: p.write_text('{"global": {}}'), "core:datatype"),
        ("x.sigmf-meta", lambda p: write_sigmf(p, datatype="rf32_le"), "real-valued"),
        ("x.sigmf-meta", lambda p: write_sigmf(p, num_channels=10**9), "1024"),
        ("x.sigmf-meta", lambda p: write_sigmf(p, sample_rate="fast"), "core:sample_rate"),
        (
            "x.sigmf-meta",
            lambda p: write_sigmf(p, captures=[{"datetime": "noon"}]),
            "core:datetime",
        ),
    ],
)
def test_bad_files(tmp_path, name, write, cause):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=cause):
        mmsync.open_recording(tmp_path / name)


def test_a_gap_in_any_stream_of_a_collection_keeps_the_chains_in_step(tmp_path):
    lost = {"a": (30, 34), "b": (10, 15), "c": (12, 20)}
    for (name, (first, stop)), chain in zip(lost.items(), SAMPLES, strict=True):
        captures = [{"sample_start": 0}, {"sample_start": first, "global_index": stop}]
        write_sigmf(
            tmp_path / name, np.delete(chain, range(first, stop))[None], "cf32_le", captures
        )
    path = tmp_path / "all.sigmf-collection"
    path.write_text(json.dumps({"collection": {"core:streams": [{"name": n} for n in lost]}}))
    with pytest.warns(mmsync.SyncWarning, match="14 samples are left out of every chain"):
        source, sizes = mmsync.recording_source(path), [read(path, size) for size in (1, 7, 99)]
    result = play(source)
    for samples in (result.samples, *sizes):
        np.testing.assert_array_equal(samples, np.delete(SAMPLES, np.r_[10:20, 30:34], axis=1))
    assert result.tagged("mmsync_lost") == ([10, 20], [10, 4])


def test_chains_at_different_carriers_have_none(tmp_path):
    for name, carrier in (("a", 2.4e9), ("b", 5.8e9)):
        write_sigmf(tmp_path / name, SAMPLES[:1], "cf32_le", [{"frequency": carrier}])
    with pytest.warns(mmsync.SyncWarning, match="2.4 GHz to 5.8 GHz"):
        assert mmsync.open_recording([tmp_path / "a", tmp_path / "b"]).carrier is None


@pytest.mark.parametrize(
    ("first", "second", "more", "frames"),
    [
        ("00:00:00.000000", "00:00:00.000033", {}, 1),
        ("00:00:00", "00:00:00.000032000", {}, 1),
        ("00:00:00.000", "00:00:00.000", {}, 1),
        ("23:59:60", "23:59:60.000033", {}, 1),
        ("00:00:00.000000", "00:00:00.000140", {"global_index": 1000}, 1),
        ("00:00:00.000000", "00:00:00.000035", {}, 0),
        ("00:00:00.000000000", "00:00:00.000032700", {}, 0),
    ],
)
@pytest.mark.filterwarnings("ignore:1 frame.*lost samples")
def test_a_time_is_a_gap_only_beyond_its_rounding(tmp_path, first, second, more, frames):
    """1,000 samples last 32.552 µs."""
    captures = [
        {"sample_start": 0, "datetime": f"2016-12-31T{first}Z"},
        {"sample_start": 1000, "datetime": f"2016-12-31T{second}Z", **more},
    ]
    samples = np.pad(mmsync.make_training(), 970)[None]
    meta = write_sigmf(tmp_path / "x", samples, "cf32_le", captures, sample_rate=30.72e6)
    assert len(mmsync.process(meta, "qpsk")) == frames


def test_a_named_dataset_is_read_and_a_required_extension_is_mentioned(tmp_path):
    required = [{"name": "packed", "version": "1.0.0", "optional": False}]
    info = {"dataset": "x.bin", "metadata_only": True, "extensions": required}
    meta = write_sigmf(tmp_path / "x", SAMPLES, **info)
    meta.with_suffix(".sigmf-data").rename(tmp_path / "x.bin")
    with pytest.warns(mmsync.SyncWarning, match="extension 'packed'"):
        np.testing.assert_array_equal(read(meta), SAMPLES)


def test_an_archive_is_known_by_its_content(tmp_path):
    write_sigmf(tmp_path / "a", SAMPLES)
    with tarfile.open(tmp_path / "stdin", "w") as archive:
        for name in ("a.sigmf-meta", "a.sigmf-data"):
            archive.add(tmp_path / name, name)
    np.testing.assert_array_equal(read(tmp_path / "stdin", 99), SAMPLES)
