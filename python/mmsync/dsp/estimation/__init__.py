# SPDX-License-Identifier: GPL-3.0-or-later
"""What each frame holds: the model, its choice, the fit, the fields and the bounds."""
