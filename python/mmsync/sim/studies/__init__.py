# SPDX-License-Identifier: GPL-3.0-or-later
"""Monte Carlo studies, and the formulas that predict them."""
