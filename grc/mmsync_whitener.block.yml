# SPDX-License-Identifier: GPL-3.0-or-later
# make.py keeps the options up to date.
id: mmsync_whitener
label: Whitener
category: '[mmsync]'
flags: [python]
parameters:
- id: chains
  label: Chains
  dtype: int
  default: '4'
- id: combiner
  label: Combiner
  dtype: raw
  default: numpy.eye(4)
  hide: part
- id: swap_iq
  label: Swap I and Q
  dtype: bool
  default: 'False'
  hide: part
- id: calibration
  label: Calibration
  dtype: file_open
  default: ''
  hide: part
- id: buffer_size
  label: Buffer (samples)
  dtype: int
  default: '0'
  hide: part
inputs:
- label: in
  domain: stream
  dtype: complex
  multiplicity: ${chains}
outputs:
- label: out
  domain: stream
  dtype: complex
  multiplicity: ${chains}
asserts:
- ${ 1 <= chains <= 1024 }
- ${ isinstance(combiner, str) or len(combiner) >= chains }
- ${ buffer_size == 0 or buffer_size >= 16 }
templates:
  imports: |-
    import numpy
    from gnuradio import mmsync
  make: |-
    mmsync.whitener(
        chains=${chains},
        combiner=${combiner},
        swap_iq=${swap_iq},
        calibration=${calibration} or None,
        buffer=(${buffer_size}) or None,
    )
  callbacks:
  - set_combiner(${combiner})
documentation: |-
  Makes the noise behind a hybrid combiner white and equal across the chains. The combiner may
  change while the flowgraph runs.

  Chains: receive chains, one stream each.
  Combiner: W, antennas by chains, as a matrix or a file name.
  Swap I and Q: exchange I and Q, for a radio or file that has them swapped.
  Calibration: a file from mmsync calibrate, applied first; empty for none.
  Buffer (samples): to ask for on each stream; 0 is up to 524,288, for throughput. On a slow live
      stream, 8192 keeps the controls and plots prompt.
file_format: 1
