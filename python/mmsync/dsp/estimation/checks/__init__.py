# SPDX-License-Identifier: GPL-3.0-or-later
"""What the model has no term for, and the flags that name it."""
