# SPDX-License-Identifier: GPL-3.0-or-later
"""Layouts by name, with what else their standards settle."""
