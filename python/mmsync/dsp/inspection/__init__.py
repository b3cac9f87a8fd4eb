# SPDX-License-Identifier: GPL-3.0-or-later
"""What can be told of a recording without its training."""
