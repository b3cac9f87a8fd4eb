# SPDX-License-Identifier: GPL-3.0-or-later
"""Undoing the link: whitening, derotation and combining."""
