# SPDX-License-Identifier: GPL-3.0-or-later
"""Following the paths from one update to the next."""
