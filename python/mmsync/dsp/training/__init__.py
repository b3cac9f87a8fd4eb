# SPDX-License-Identifier: GPL-3.0-or-later
"""What was sent: sequences, their names, pulses, and their look-alikes."""
