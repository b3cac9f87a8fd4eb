# SPDX-License-Identifier: GPL-3.0-or-later
"""From a sweep's frames to its gains."""
