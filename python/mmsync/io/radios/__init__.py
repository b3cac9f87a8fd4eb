# SPDX-License-Identifier: GPL-3.0-or-later
"""Live samples, with the marks that say when they were taken and what was lost."""
