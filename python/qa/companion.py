# SPDX-License-Identifier: GPL-3.0-or-later
"""Compiling and running Companion flowgraphs."""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT

GRCC = shutil.which("grcc")
needs_companion = pytest.mark.skipif(not GRCC, reason="GNU Radio Companion is not installed")


def grcc(folder, *files):
    env = os.environ | {"GRC_BLOCKS_PATH": str(ROOT / "grc"), "HOME": str(folder)}
    return subprocess.run(
        [sys.executable, GRCC, "-o", folder, *files], env=env, capture_output=True, text=True
    )


def execute(folder, *command):
    env = os.environ | {"HOME": str(folder), "XDG_RUNTIME_DIR": str(folder)}
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
