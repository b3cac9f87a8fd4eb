# SPDX-License-Identifier: GPL-3.0-or-later
"""Echoes that are too far for the usual profiles."""
