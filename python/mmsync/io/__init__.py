# SPDX-License-Identifier: GPL-3.0-or-later
"""Recordings, matrix files and reports. Private, as `dsp` is."""
