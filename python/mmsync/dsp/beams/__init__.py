# SPDX-License-Identifier: GPL-3.0-or-later
"""Arrays, codebooks, and the paths that a sweep of frames reveals."""
