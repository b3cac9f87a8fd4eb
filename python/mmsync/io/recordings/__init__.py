# SPDX-License-Identifier: GPL-3.0-or-later
"""Samples on disk, in every format that is read."""
