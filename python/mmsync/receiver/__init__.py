# SPDX-License-Identifier: GPL-3.0-or-later
"""The stages joined, free of any framework: samples in, records out."""
