# SPDX-License-Identifier: GPL-3.0-or-later
id: mmsync_training_correlator
label: Training Correlator
category: '[mmsync]'
flags:
  - python

parameters:
  - id: training
    label: Training
    dtype: raw
    default: '''qpsk:64'''
  - id: chains
    label: Chains
    dtype: int
    default: '4'
  - id: max_cfo
    label: Max CFO
    dtype: real
    default: '0.5'
  - id: center_cfo
    label: Center CFO
    dtype: real
    default: '0'
    hide: part
  - id: pfa
    label: False alarms
    dtype: real
    default: 1e-8
    category: Search
    hide: part
  - id: min_score
    label: Min score
    dtype: real
    default: '0'
    category: Search
    hide: part
  - id: period
    label: Period
    dtype: real
    default: '0'
    hide: ${ 'none' if period else 'part' }
    category: Search
  - id: start
    label: Known start
    dtype: int
    default: '-1'
    hide: ${ 'none' if start >= 0 else 'part' }
    category: Search
  - id: integrate
    label: Integrate
    dtype: int
    default: '1'
    hide: part
    category: Search
  - id: threads
    label: Threads
    dtype: int
    default: 1
    hide: part
    category: Search
  - id: buffer_size  # Companion's templates reserve `buffer`
    label: Buffer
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
    optional: true

asserts:
  - ${ 1 <= chains <= 1024 }
  - ${ 0 <= max_cfo <= 0.5 }
  - ${ 0 < pfa <= 0.1 }
  - ${ 0 <= min_score <= 1 }
  - ${ period >= 0 }
  - ${ start >= -1 }
  - ${ buffer_size == 0 or buffer_size >= 16 }
  - ${ -0.5 <= center_cfo <= 0.5 }
  - ${ integrate == 1 or (integrate > 1 and period > 0) }
  - ${ threads >= 1 }

templates:
  imports: from gnuradio import mmsync
  make: |-
    mmsync.training_correlator(
        training=${training},
        chains=${chains},
        max_cfo=${max_cfo},
        center_cfo=${center_cfo},
        pfa=${pfa},
        min_score=${min_score},
        period=(${period}) or None,
        start=(${start}) if (${start}) >= 0 else None,
        integrate=${integrate},
        threads=${threads},
        buffer=(${buffer_size}) or None,
    )
  callbacks:
    - set_min_score(${min_score})

documentation: |-
  Searches delay and CFO together, and tags each burst's first sample with corr_start, corr_est
  (both the score) and time_est.

  Training: a name in quotes such as 'zc:63,root=25' or '80211a', a file name, or a vector.
  Chains: receive chains, one stream each.
  Max CFO: cycles per sample (Hz / sample rate). A narrower range is faster and more sensitive.
  False alarms: per input sample.
  Min score: drops matches below this, 0 to 1.
  Period: samples from frame to frame, to lock on and search only where one is due; 0 searches
      everywhere.
  Known start: the first frame's sample, if the timing is known; -1 searches.
  Center CFO: cycles per sample; the middle of the range that Max CFO spans.
  Integrate: with a Period, sums the evidence of so many, to find frames too weak to find singly.
  Threads: to search on. The results do not depend on it.
  Buffer: samples to ask for on each stream; 0 is up to 524,288, for throughput. On a slow live
      stream, 8192 keeps the controls and plots prompt.

file_format: 1
