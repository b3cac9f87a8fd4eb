# SPDX-License-Identifier: GPL-3.0-or-later
"""Antenna arrays and their beams."""
