# SPDX-License-Identifier: GPL-3.0-or-later
"""The simulated link: arrays, channel, front end, and the stream that they make."""
