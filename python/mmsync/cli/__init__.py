# SPDX-License-Identifier: GPL-3.0-or-later
"""The mmsync command. Private: its flags are the interface."""
