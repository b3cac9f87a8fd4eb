# SPDX-License-Identifier: GPL-3.0-or-later
id: mmsync_corrector
label: Corrector
category: '[mmsync]'
flags: [python]

parameters:
  - id: chains
    label: Chains
    dtype: int
    default: '4'
  - id: combine
    label: Combine
    dtype: enum
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
  - id: buffer_size  # Companion's templates reserve `buffer`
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
    multiplicity: ${ 1 if combine == 'True' else chains }

asserts:
  - ${ 1 <= chains <= 1024 }
  - ${ buffer_size == 0 or buffer_size >= 16 }

templates:
  imports: from gnuradio import mmsync
  make: |-
    mmsync.corrector(
        chains=${chains},
        combine=${combine},
        buffer=(${buffer_size}) or None,
    )

documentation: |-
  Removes each frame's CFO and phase from its tagged sample on.

  Chains: receive chains, one stream each.
  Combine: one output, the maximum-ratio combination at unit gain, in place of one for each
      chain.
  Buffer (samples): to ask for on each stream; 0 is up to 524,288, for throughput. On a slow live
      stream, 8192 keeps the controls and plots prompt.

file_format: 1
