# SPDX-License-Identifier: GPL-3.0-or-later
"""The live window. It needs pyqtgraph and Qt, and knows nothing of GNU Radio."""
