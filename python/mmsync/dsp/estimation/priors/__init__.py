# SPDX-License-Identifier: GPL-3.0-or-later
"""What a channel may be before it is heard, solved ahead for one training."""
