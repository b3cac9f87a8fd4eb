title: gr-mmsync
version: 1.0.0
brief: A hybrid mmWave MIMO receiver, from a capture to the channel matrix, symbols and beams
tags:
  - sdr
  - mimo
  - mmwave
  - synchronization
  - cfo
  - sigmf
author:
  - The gr-mmsync maintainers
copyright_owner:
  - The gr-mmsync maintainers
license: GPL-3.0-or-later
gr_supported_version:
  - v3.10
dependencies:
  - FFTW
  - Highway
  - pybind11
  - NumPy
  - SciPy
  - matplotlib
  - h5py
  - sigmf
  - threadpoolctl
  - tqdm
description: |-
  Finds a known training sequence on the chains of a receiver, and estimates carrier frequency
  offset, per-chain phase and amplitude, noise and SNR, with error bars. From there it gives the
  channel matrix, the symbols and soft bits of OFDM or single-carrier payloads, and the link's beams.
  It comes with a link simulator, a command for recordings and radios, and a Python library.
