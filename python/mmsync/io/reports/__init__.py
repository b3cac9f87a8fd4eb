# SPDX-License-Identifier: GPL-3.0-or-later
"""Records on disk, in every format that is written and read back."""
