# SPDX-License-Identifier: GPL-3.0-or-later
id: mmsync_parameter_tagger
label: Parameter Tagger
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
  - id: taps
    label: Taps
    dtype: int
    default: '0'
    category: Model
    hide: part
  - id: noise
    label: Noise
    dtype: enum
    default: '''auto'''
    options:
      - '''auto'''
      - '''common'''
      - '''per-chain'''
    option_labels:
      - auto
      - common
      - per-chain
    category: Model
    hide: part
  - id: phase_noise
    label: Phase noise
    dtype: raw
    default: None
    hide: part
    category: Model
  - id: sample_rate
    label: Sample rate
    dtype: real
    default: '0'
    hide: part
    category: Report
  - id: carrier
    label: Carrier
    dtype: real
    default: '0'
    hide: part
    category: Report
  - id: rx_array
    label: Receive array
    dtype: string
    default: ''
    hide: part
    category: Report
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
  - domain: message
    id: estimates
    optional: true

asserts:
  - ${ 1 <= chains <= 1024 }
  - ${ 0 <= max_cfo <= 0.5 }
  - ${ 0 <= taps <= 257 }
  - ${ sample_rate >= 0 }
  - ${ carrier >= 0 }
  - ${ buffer_size == 0 or buffer_size >= 16 }
  - ${ -0.5 <= center_cfo <= 0.5 }

templates:
  imports: from gnuradio import mmsync
  make: |-
    mmsync.parameter_tagger(
        training=${training},
        chains=${chains},
        max_cfo=${max_cfo},
        center_cfo=${center_cfo},
        taps=(${taps}) or 'auto',
        noise=${noise},
        phase_noise=${phase_noise},
        sample_rate=(${sample_rate}) or None,
        carrier=(${carrier}) or None,
        rx_array=${rx_array} or None,
        buffer=(${buffer_size}) or None,
    )
  callbacks:
    - set_sample_rate((${sample_rate}) or None)
    - set_carrier((${carrier}) or None)

documentation: |-
  Fits each tagged frame at its CFO, tags phase_est, amp_est (1/amplitude) and snr (dB), and
  sends the whole record on the estimates port. SNR is that of the fit: distortion and any
  departure from the training count as noise.

  Training: a name in quotes such as 'zc:63,root=25' or '80211a', a file name, or a vector.
  Chains: receive chains, one stream each.
  Max CFO: cycles per sample (Hz / sample rate). A narrower range is faster and more sensitive.
  Taps: channel taps for each chain; 0 chooses for each frame.
  Noise: one variance for all chains, one for each, or chosen for each frame.
  Sample rate: Hz, for cfo_hz and time; 0 takes the rx_rate tag.
  Carrier: Hz, for cfo_ppm; 0 takes the rx_freq tag.
  Center CFO: cycles per sample; the middle of the range that Max CFO spans.
  Phase noise: radians RMS a sample, or 'auto' to measure it; None is 'auto' if Noise is.
  Receive array: such as ula:4, or a file; adds each frame's direction of arrival.
  Buffer: samples to ask for on each stream; 0 is up to 524,288, for throughput. On a slow live
      stream, 8192 keeps the controls and plots prompt.

file_format: 1
