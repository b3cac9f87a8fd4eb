# SPDX-License-Identifier: GPL-3.0-or-later
"""`BeamTracker` on ray-traced drives, beside fresh sweeps and a climb among neighbouring beams."""

import numpy as np
from drives import FOLDER, channels, climbing, fresh_sweeps, losses, ray_traced, tracked
from gnuradio import mmsync
from measure import heading, row

# The car's array, its shape, the chains, the SNR, and whether the strongest cluster is blocked.
_CASES = (
    ("side", "ula:32", 4, -10, False),
    ("side", "ula:32", 4, 0, True),
    ("side", "ula:32", 1, -10, False),
    ("side", "ula:32", 1, 0, True),
    ("side", "upa:4x8", 4, -10, False),
    ("side", "upa:4x8", 4, 0, True),
    ("front", "ula:32", 4, -10, False),
)


def main() -> None:
    if not FOLDER.is_dir():
        print("No drives: set MMSYNC_BEAMS.")
        return
    columns = "drive", "`BeamTracker`", "fresh sweeps", "climbing", "ms"
    heading("The 90% loss in dB, and the share of updates that lose over 3 dB", *columns)
    for side, shape, chains, snr_db, blocked in _CASES:
        array, cells, times = mmsync.Array(shape), [], []
        for way in (tracked, fresh_sweeps, climbing):
            runs = []
            for drive in (1, 2):
                each = list(channels(ray_traced(drive, side), array, snr_db, blocked))
                # Fresh sweeps have no memory, so some of the updates tell as much.
                each = each[:: 8 if way is fresh_sweeps else 1]
                runs.append(losses(way(np.random.default_rng(drive), array, chains), each))
            lost, seconds = np.hstack(runs)
            cells.append(f"{min(np.percentile(lost, 90), 99):.2f}, {np.mean(lost > 3):.1%}")
            times.append(np.median(seconds))
        name = f"{side}, `{shape}`, {chains} chain(s), {snr_db} dB" + ", blocked" * blocked
        row(name, *cells, f"{1e3 * times[0]:.1f}")
