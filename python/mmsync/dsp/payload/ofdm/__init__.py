# SPDX-License-Identifier: GPL-3.0-or-later
"""The receiver of OFDM payloads. Arrays are (frames, chains or streams, blocks, subcarriers)."""
