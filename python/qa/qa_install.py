# SPDX-License-Identifier: GPL-3.0-or-later
"""Each way to install, tried from outside the checkout; and the kernels under the sanitizers."""

import os
import shlex
import shutil
import subprocess
import sys

import pytest
from support import ROOT

SYSTEM_PYTHON = "/usr/bin/python3"
CLEAN = {
    name: value
    for name, value in os.environ.items()
    if name not in ("PYTHONPATH", "GRC_BLOCKS_PATH")
}
CLEAN |= {"PATH": "/usr/bin:/bin", "CMAKE_BUILD_PARALLEL_LEVEL": "2"}


def call(*command, cwd, **env):
    done = subprocess.run(command, cwd=cwd, env=CLEAN | env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def check_installation(prefix, python, folder, **env):
    assert "8 frames found" in call(prefix / "bin/mmsync", "demo", cwd=folder)
    share = prefix / "share/gnuradio"
    env |= {"GRC_BLOCKS_PATH": str(share / "grc/blocks"), "HOME": str(folder)}
    call(
        python,
        shutil.which("grcc"),
        share / "examples/mmsync/paper_link_headless.grc",
        cwd=folder,
        **env,
    )
    call(python, "paper_link_headless.py", cwd=folder, **env)
    assert len((folder / "estimates.csv").read_text().splitlines()) == 101


def make_venv(path, *flags):
    call(SYSTEM_PYTHON, "-m", "venv", *flags, path, cwd=path.parent)
    return path / "bin/python"


def test_the_library_works_without_gnu_radio():
    script = """
import sys
sys.modules["gnuradio.gr"] = sys.modules["pmt"] = None
from gnuradio import mmsync
link = mmsync.simulate(3)
print(len(mmsync.detect(link.samples, link.training)))
mmsync.synchronizer
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "3\n"
    assert "apt install gnuradio" in done.stderr


@pytest.mark.slow
@pytest.mark.timeout(1200)
@pytest.mark.skipif(not shutil.which("micromamba"), reason="micromamba is not installed")
def test_with_conda_forges_gnu_radio(tmp_path):
    """By the manual's own commands. It has far newer NumPy and pybind11 than Debian."""
    page = (ROOT / "docs/install.md").read_text().split("## With conda")[1]
    create, _, *build = page.split("```")[1].replace("\\\n", "").splitlines()[1:]
    mamba, root = shutil.which("micromamba"), {"MAMBA_ROOT_PREFIX": str(tmp_path / "mamba")}
    call(mamba, *create.split()[1:], "-y", cwd=tmp_path, **root)
    flowgraph = """
from gnuradio import blocks, gr, mmsync
top, link = gr.top_block(), mmsync.simulate(5, chains=1, sps=2, radio="typical", snr_db=20)
found = mmsync.synchronizer(link.training, 1)
top.connect(blocks.vector_source_c(link.samples[0]), found, blocks.null_sink(8))
top.run()
assert abs(found.latest("start") - link.truth[-1].start) <= 1
"""
    (tmp_path / "check.py").write_text(flowgraph)
    script = " && ".join([*build, "python check.py"]).replace(
        "-S .", f"-S {shlex.quote(str(ROOT))}"
    )
    said = call(mamba, "run", "-n", "mmsync", "bash", "-c", script, cwd=tmp_path, **root)
    assert "8 frames found" in said


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_cmake_install(tmp_path):
    call("cmake", "-S", ROOT, "-B", "build", cwd=tmp_path)
    call("make", "-j2", "-C", "build", cwd=tmp_path)
    # Unlike that of ./run, this build has every instruction set.
    assert "100% tests passed" in call(
        "ctest", "--test-dir", "build", "-R", "qa_kernels|qa_fit", cwd=tmp_path
    )
    call("cmake", "--install", "build", "--prefix", tmp_path / "prefix", cwd=tmp_path)
    shutil.rmtree(tmp_path / "build")
    (package,) = (tmp_path / "prefix").glob("lib/*/*/gnuradio")
    check_installation(tmp_path / "prefix", SYSTEM_PYTHON, tmp_path, PYTHONPATH=str(package.parent))


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_wheel_with_and_without_gnu_radio(tmp_path):
    python = make_venv(tmp_path / "venv", "--system-site-packages")
    call(python, "-m", "pip", "wheel", "--no-deps", ROOT, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    call(python, "-m", "pip", "install", wheel, cwd=tmp_path)
    check_installation(tmp_path / "venv", python, tmp_path)

    plain = make_venv(tmp_path / "plain")
    call(plain, "-m", "pip", "install", wheel, cwd=tmp_path)
    assert "Training length" in call(
        tmp_path / "plain/bin/mmsync", "design", "--snr", "0", "--pd", "0.9", cwd=tmp_path
    )
    assert "8 frames found" in call(tmp_path / "plain/bin/mmsync", "demo", cwd=tmp_path)


@pytest.mark.slow
@pytest.mark.timeout(1200)
@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="not a git checkout")
def test_pip_from_a_git_url(tmp_path):
    python = make_venv(tmp_path / "venv", "--system-site-packages")
    call(python, "-m", "pip", "install", f"git+{ROOT.as_uri()}", cwd=tmp_path)
    check_installation(tmp_path / "venv", python, tmp_path)


@pytest.mark.slow
@pytest.mark.timeout(2400)
def test_kernels_under_the_sanitizers(tmp_path):
    options = [
        "-DMMSYNC_SANITIZE=ON",
        "-DMMSYNC_BLOCKS=OFF",
        "-DCMAKE_BUILD_TYPE=None",
        f"-DPython_EXECUTABLE={sys.executable}",
    ]
    call("cmake", "-S", ROOT, "-B", ".", *options, cwd=tmp_path)
    call("make", "-j2", cwd=tmp_path)
    runtimes = [
        call("g++", f"-print-file-name={name}", cwd=tmp_path).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    tests = [
        ROOT / f"python/qa/dsp/{name}.py"
        for name in (
            "qa_kernels",
            "detection/qa_detection",
            "detection/qa_lock",
            "detection/qa_sparse",
            "payload/qa_payload",
            "payload/qa_following",
            "payload/qa_packets",
            "estimation/qa_fit",
            "estimation/qa_estimation",
            "../receiver/qa_threads",
        )
    ]
    # Python itself frees little at exit, so leaks are not reported.
    env = {
        "LD_PRELOAD": " ".join(runtimes),
        "ASAN_OPTIONS": "detect_leaks=0",
        "PYTHONPATH": str(tmp_path / "python"),
    }
    assert str(tmp_path) in call(
        sys.executable,
        "-c",
        "from gnuradio.mmsync import _kernels as k; print(k)",
        cwd=tmp_path,
        **env,
    )
    assert " passed" in call(
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--capture=sys",
        "-k",
        "not command",
        *tests,
        cwd=tmp_path,
        **env,
    )
