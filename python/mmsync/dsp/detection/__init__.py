# SPDX-License-Identifier: GPL-3.0-or-later
"""Where the frames are: the search, its peaks, and the lock."""
