# SPDX-License-Identifier: GPL-3.0-or-later
"""A history whose older samples are set aside, beside the plain array."""

import numpy as np
from gnuradio.mmsync.dsp.history import History
from support import noise

MARGIN = 20


def test_pieces_and_frames_give_the_streams_own_samples(rng):
    whole = noise(rng, 2, 60000).astype(np.complex64)
    history, written, most_pieces = History(2), 0, 0
    for stop in np.sort(rng.integers(200, 60000, 150)):
        history.append(list(whole[:, history.end : stop]))
        history.set_aside_before(stop - 2 * MARGIN)
        starts = rng.integers(written, stop, 5)
        wanted = [np.pad(whole[:, :stop], ((0, 0), (0, 900)))[:, k : k + 900] for k in starts]
        np.testing.assert_array_equal(history.frames(starts, 900), wanted)
        if rng.random() < 0.8:
            continue
        pieces = list(history.pieces(written, stop - MARGIN, MARGIN))
        for piece, first, end in pieces:
            assert first == written
            around = slice(max(first - MARGIN, 0), end + MARGIN)
            np.testing.assert_array_equal(piece.span(around.start, around.stop), whole[:, around])
            written = end
        assert written == stop - MARGIN
        history.forget_before(written - MARGIN)
        most_pieces = max(most_pieces, len(pieces))
    assert most_pieces > 3
