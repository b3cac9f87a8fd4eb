# SPDX-License-Identifier: GPL-3.0-or-later
"""What a radio adds to the channel, each as a term of the one fit."""
