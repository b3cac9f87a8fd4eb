# SPDX-License-Identifier: GPL-3.0-or-later
"""Trainings and combiners as people save them."""

import numpy as np
import pytest
from gnuradio import mmsync
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

T = np.array([0.5 - 1.25j, -1 + 0.5j, 2j, -0.75])
W = np.array([[1 + 2j, 0.5], [-1j, 2 - 0.25j], [3, 1 + 1j]])


def assert_training(path, wanted=T):
    np.testing.assert_allclose(
        mmsync.read_training(path), wanted / np.sqrt(np.mean(abs(wanted) ** 2))
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(
    "text",
    [
        "0.5 - 1.25i\n-1 + 0.5i\n0 + 2i\n-0.75 + 0i\n",
        "0.5-1.25i,-1+0.5i,2i,-0.75",
        "t =\n\n   1.0e-02 *\n\n  Columns 1 through 3\n\n"
        "  50 -125i  -100 + 50i   0 +200i\n\n  Column 4\n\n  -75 + 0i\n",
        "t = [0.5-1.25i; -1+0.5i; 2i; -0.75];",
        " (5.0e-01-1.25e+00j)\n (-1+0.5j)\n (0+2j)\n (-0.75+-0j)\n",
        "[ 0.5 -1.25j -1.  +0.5j   0.  +2.j\n -0.75+0.j  ]",
        "array([ 0.5 -1.25j, -1.  +0.5j ,\n 0.  +2.j  , -0.75+0.j  ], dtype=complex64)",
        "# saved by hand\n0.5 -1.25\n-1 0.5\n0 2\n-0.75 0\n",
        "802.11 training, version 2\r\n\r\nI,Q,\r\n"
        "0.5,-1.25,\r\n,,\r\n-1,0.5,\r\n0,2,\r\n-0.75,0,\r\n",
        "sep=;\nRéel I;Q\n0,5;\u22121,25\n-1;0,5\n0;2\n-0,75;0\n",
        'n,imag,real\n1,"-1,25","0,5"\n2,"0,5",-1\n3,2,0\n4,0,"-0,75"\n',
        ",0\n0,(0.5-1.25j)\n1,(-1+0.5j)\n2,2j\n3,(-0.75+0j)\n",
        "0.5\t-1\t0\t-0.75\n-1.25\t0.5\t2\t0\n",
    ],
)
def test_training_text(tmp_path, text, encoding):
    (tmp_path / "t.txt").write_bytes(text.encode(encoding))
    assert_training(tmp_path / "t.txt")


@pytest.mark.parametrize(
    "text",
    [
        "1+2i,0.5\n-1i,2-0.25i\n3,1+1i\n",
        "W =\n  1.0000 + 2.0000i   0.5000 + 0.0000i\n  0.0000 - 1.0000i   2.0000 - 0.2500i\n"
        "  3.0000 + 0.0000i   1.0000 + 1.0000i\n",
        str(W),
        repr(W),
        "[1+2i, 0.5; -1i, 2-0.25i; 3, 1+1i]",
        "I1;Q1;I2;Q2\n1;2;0,5;0\n0;-1;2;-0,25\n3;0;1;1\n",
        "I2,Q2,I1,Q1,note\nV,V,V,V,\n0.5,0,1,2,fine\n2,-0.25,0,-1,\n1,1,3,0,checked twice\n",
        "re0,re1,im0,im1\n1,0.5,2,0\n0,2,-1,-0.25\n3,1,0,1\n",
    ],
)
def test_combiner_text(tmp_path, text):
    (tmp_path / "w.csv").write_text(text)
    np.testing.assert_array_equal(mmsync.read_combiner(tmp_path / "w.csv", chains=2), W)


def test_binary_files(tmp_path):
    T.astype(np.complex64).tofile(tmp_path / "t.cf32")
    np.save(tmp_path / "iq.npy", np.c_[T.real, T.imag])
    np.save(tmp_path / "bpsk.npy", np.array([1, -1, -1], np.int8))
    savemat(tmp_path / "both.mat", {"t": [1, -1, -1], "W": W, "n": 4})
    W.tofile(tmp_path / "w.cf64")
    assert_training(tmp_path / "t.cf32")
    assert_training(tmp_path / "iq.npy")
    assert_training(tmp_path / "bpsk.npy", np.array([1, -1, -1]))
    np.testing.assert_array_equal(mmsync.read_combiner(tmp_path / "both.mat", variable="W"), W)
    np.testing.assert_array_equal(mmsync.read_combiner(tmp_path / "w.cf64", chains=2), W)
    with pytest.raises(ValueError, match="--training-variable"):
        mmsync.read_training(tmp_path / "both.mat")


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.complex_numbers(min_magnitude=1e-6, max_magnitude=1e6), min_size=3, max_size=20),
    st.sampled_from(
        [
            "{0.real:.17e},{0.imag:.17e}",
            "{0.real:.17e} {0.imag:+.17e}i",
            "{0!r}",
            "{0.real:.17e};{0.imag:.17e};",
        ]
    ),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["", "My training\n"]),
)
def test_any_values_round_trip(tmp_path_factory, values, form, newline, title):
    path = tmp_path_factory.getbasetemp() / "any.txt"
    body = newline.join(map(form.format, values))
    path.write_bytes((title + (body.replace(".", ",") if ";" in form else body)).encode())
    assert_training(path, np.array(values))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,1\n1,x\n-1,1\n", "line 2: 'x'"),
        ("0.7,O.7\n1,1\n-1,1\n1,-1\n", "line 1: 'O.7'"),
        ("abc,0.7\n1,1\n-1,1\n1,-1\n", "line 1: 'abc'"),
        ("nan\n1\n-1\n1\n", "line 1: 'nan'"),
        ("I,Q\n1,1\n#N/A,1\n-1,1\n1,-1", "line 3: '#N/A'"),
        ("1,1\n-1,1\n1,\n1,-1\n", "line 3 has 1 value"),
        ("0,7071\n-0,7071\n0,7071\n", "decimal comma"),
        ("0,1\n0.5,1.0\n-1.0,1.0\n0.5,1.0\n", "column numbers"),
        ("mag,phase\n1,0\n1,3.1\n1,1.5\n", "magnitude and phase"),
        ("[1+1j 2+1j ... 1-1j]", "line 1"),
        ("__import__('os').abort()", "no line holds only numbers"),
        ("1,(0.5)\n1,1\n2,1\n", "line 1"),
        ("I,Q\n1,\n-1,\n1,\n", "'Q' has no values"),
        ("sample,I,Q\n0,1,1\n1,1,0\n5,0,1\n", "'sample' skips"),
        ("level (dB)\n0\n-3\n-6\n", "is in dB"),
        ("0\n0\n0\n", "all zeros"),
        ("1 2 3\n4 5 7\n7 8 1\n", "one sequence"),
    ],
)
def test_bad_text_names_the_line_and_cause(tmp_path, text, cause):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=f"t.csv.*{cause}"):
        mmsync.read_training(tmp_path / "t.csv")


def test_unlabelled_pairs_of_columns_are_not_guessed(tmp_path):
    np.savetxt(tmp_path / "w.txt", np.vstack([W, W]).view(float))
    with pytest.raises(ValueError, match="I1,Q1"):
        mmsync.read_combiner(tmp_path / "w.txt", chains=2)


@pytest.mark.parametrize(
    "text",
    [
        "id,X,Y\nA1,0,0\nA2,0.5,0\nA3,1,0\nTotal,1.5,0\n",
        "element,position (λ)\n3,1\n1,0\n2,0.5\n",
        "pos_y;pos_x;gain\n0;0;1\n0;0,5;1\n0;1;2\n",
        "x (mm) z (cm)\n0 0\n50 0\n100 0\n",
        "# x_m, y_m\n0,0\n0.05,0\n0.1,0\n",
        "Positions in cm\n0\n5\n10\n",
        "Antenna #,X [mm]\n1,0 # the reference\n2,50\n3,100\n",
        "# antenna positions\n0 0\n0.5 0\n1 0\n",
        "x,unit\n0,mm\n50,mm\n100,mm\n",
        "name x\nA1 0\nA2 0.5\nA3 1\n",
    ],
)
def test_positions_as_people_type_them(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    array = mmsync.read_array(tmp_path / "a.csv", carrier=2.99792458e9)
    np.testing.assert_allclose(array.positions, mmsync.Array("ula:3").positions)


@pytest.mark.parametrize(
    "text",
    [
        "chain,frame,a0,a1\n0,0,1,1j\n0,1,-1,1\n1,0,1,-1j\n1,1,1j,1j\n",
        "azimuth (deg),ant0 (deg),ant1 (deg)\n-9,0,90\n9,0,270\n-5,180,0\n5,90,90\n",
        "label,a0,a1\nsum,1,1j\n<b>,1,-1j\n→ 3,-1,1\nlast,1j,1j\nTotal,1+1j,1+1j\n",
        "Phases in degrees\n0 90\n0 -90\n180 0\n90 90\n",
        "gain0,phase0,gain1,phase1\ndB,°,dB,°\n0,0,0,90\n0,0,0,-90\n0,180,0,0\n0,90,0,90\n",
    ],
)
def test_codebooks_as_people_type_them(tmp_path, text):
    (tmp_path / "w.csv").write_text(text)
    wanted = [[[1, 1], [1j, -1j]], [[-1, 1j], [1, 1j]]]
    np.testing.assert_allclose(mmsync.read_codebook(tmp_path / "w.csv", 2, 2), wanted, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x (m)\n0\n0.1\n", "'x .m.' is in m, so it needs the carrier"),
        ("x (ft)\n0\n1\n", "'x .ft.' has an unknown unit"),
        ("gain,place\n1,0\n2,0.5\n", "'gain' names no axis"),
        ("x (m),x (mm)\n0,0\n1,5\n", "same axis"),
        ("x (mm),y\n0,0\n5,1\n", "'y' has no unit"),
        ("name,x\na,0\nb,0.5\nc,1\n,1.5\n", "line 5 alone has no label"),
        ("x,y\n0 mm,0\n5 mm,0\n", "line 3 has '5 mm'"),
        ("id,x\n2,0\n1,0.5\n3,1\n", "'id' is out of order"),
    ],
)
def test_ambiguous_positions_name_the_column(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        mmsync.read_array(tmp_path / "a.csv")
