# SPDX-License-Identifier: GPL-3.0-or-later
"""The estimator in NumPy, in files named as those of lib/model. It has its own constants."""
