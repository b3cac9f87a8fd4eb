# SPDX-License-Identifier: GPL-3.0-or-later
"""`python -m gnuradio.mmsync` is the mmsync command."""

import sys

from .cli.main import main

sys.exit(main())
