# SPDX-License-Identifier: GPL-3.0-or-later
"""The maths, on arrays alone. Private: the public names are those of `gnuradio.mmsync`."""
