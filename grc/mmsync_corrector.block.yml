# SPDX-License-Identifier: GPL-3.0-or-later
id: mmsync_corrector
label: Corrector
category: '[mmsync]'
flags:
  - python

parameters:
  - id: chains
    label: Chains
    dtype: int
    default: '4'
  - id: combine
    label: Combine
    dtype: enum
    default: 'False'
    options:
      - 'False'
      - 'True'
    option_labels:
      - 'No'
      - 'Yes'

inputs:
  - label: in
    domain: stream
    dtype: complex
    multiplicity: ${chains}

outputs:
  - label: out
    domain: stream
    dtype: complex
    multiplicity: ${ 1 if combine == 'True' else chains }

asserts:
  - ${ 1 <= chains <= 1024 }

templates:
  imports: from gnuradio import mmsync
  make: |-
    mmsync.corrector(
        chains=${chains},
        combine=${combine},
    )

documentation: |-
  Removes each frame's CFO and phase from its tagged sample on.

  Chains: receive chains, one stream each.
  Combine: one output, the maximum-ratio combination at unit gain, in place of one for each
      chain.

file_format: 1
