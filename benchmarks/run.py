# SPDX-License-Identifier: GPL-3.0-or-later
"""./run benchmark [PART ...]: prints the tables of the manual."""

import argparse
import importlib
import platform
import re
import sys
from pathlib import Path

from gnuradio import gr
from gnuradio.mmsync import _kernels

PARTS = (
    "standards",
    "squelch",
    "speed",
    "scaling",
    "limits",
    "accuracy",
    "detection",
    "impairments",
    "channel",
    "peers",
    "payload",
    "ofdm",
    "beams",
    "streams",
    "tracking",
    "captures",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)} (the first four)"
    )
    parts = parser.parse_args().parts or PARTS[:4]
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    processor = model[1] if model else platform.machine()
    print(f"{processor}, {_kernels.instruction_sets()[0]}, GNU Radio {gr.version()}")
    sys.path.append(str(Path(__file__).resolve().parents[1] / "python/qa"))  # for its signals
    for part in parts:
        importlib.import_module(part).main()


if __name__ == "__main__":
    main()
