# SPDX-License-Identifier: GPL-3.0-or-later
"""The GNU Radio blocks. Reach them as `gnuradio.mmsync.NAME`; the modules here are private."""

import importlib

try:
    importlib.import_module("gnuradio.gr")
except ImportError as error:
    raise ImportError(
        "the blocks and flowgraph commands need GNU Radio 3.10, which this Python cannot import. "
        "On Debian: apt install gnuradio gnuradio-dev, then install gr-mmsync for /usr/bin/python3 "
        "or in a venv made from it with --system-site-packages"
    ) from error
try:
    importlib.import_module(".._scheduler", __name__)
except ImportError as error:
    raise ImportError(
        "gr-mmsync was not built for this GNU Radio. On Debian: apt install gnuradio-dev, then "
        f"build and install gr-mmsync again ({error})"
    ) from error
