# SPDX-License-Identifier: GPL-3.0-or-later
"""The simulated link, and studies built on it. Private, as `dsp` is."""
