# SPDX-License-Identifier: GPL-3.0-or-later
# make.py keeps the options up to date.
id: mmsync_parameter_tagger
label: Parameter Tagger
category: '[mmsync]'
flags: [python]
parameters:
- id: training
  label: Training
  dtype: file_open
  default: '''qpsk:64'''
- id: chains
  label: Chains
  dtype: int
  default: '4'
- id: max_cfo
  label: Max CFO (cycles/sample)
  dtype: real
  default: '0.5'
- id: center_cfo
  label: Center CFO (cycles/sample)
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
  options: ['''auto''', '''common''', '''per-chain''']
  option_labels: [auto, common, per-chain]
  category: Model
  hide: part
- id: phase_noise
  label: Phase noise (rad/sample)
  dtype: raw
  default: None
  hide: part
  category: Model
- id: sample_rate
  label: Sample rate (Hz)
  dtype: real
  default: '0'
  hide: part
  category: Report
- id: training_rate
  label: Training rate (Hz)
  dtype: real
  default: '0'
  hide: part
- id: carrier
  label: Carrier (Hz)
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
- id: buffer_size
  label: Buffer (samples)
  dtype: int
  default: '0'
  hide: part
- id: max_delay
  label: Max delay (samples)
  dtype: raw
  default: None
  hide: part
- id: subcarriers
  label: Subcarriers
  dtype: raw
  default: None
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
- ${ buffer_size == 0 or buffer_size >= 16 }
- ${ training_rate == 0 or (training_rate > 0 and sample_rate > 0) }
- ${ 0 <= max_cfo <= 0.5 }
- ${ -0.5 <= center_cfo <= 0.5 }
- ${ taps == 0 or 1 <= taps <= 257 }
- ${ phase_noise == None or phase_noise == 'auto' or 0 <= phase_noise <= 4 }
- ${ max_delay == None or 0 <= max_delay <= 4194304 }
- ${ subcarriers == None or 1 <= subcarriers <= 65536 }
- ${ sample_rate == 0 or 1e-30 <= sample_rate }
- ${ carrier == 0 or 1e-30 <= carrier }
templates:
  imports: from gnuradio import mmsync
  make: |-
    <%
    # A string parameter would also put an expression such as link.training in quotes.
    typed = training._param.get_value()
    try:
        training._param.parent_flowgraph.evaluate(typed)
    except Exception:
        typed = repr(typed)
    %>\
    mmsync.parameter_tagger(
        training=${typed},
        chains=${chains},
        max_cfo=${max_cfo},
        center_cfo=${center_cfo},
        taps='auto' if (${taps}) == 0 else (${taps}),
        noise=${noise},
        phase_noise=${phase_noise},
        sample_rate=None if (${sample_rate}) == 0 else (${sample_rate}),
        training_rate=(${training_rate}) or None,
        carrier=None if (${carrier}) == 0 else (${carrier}),
        rx_array=${rx_array} or None,
        buffer=(${buffer_size}) or None,
        max_delay=${max_delay},
        subcarriers=${subcarriers},
    )
  callbacks:
  - set_sample_rate((${sample_rate}) or None)
  - set_carrier((${carrier}) or None)
documentation: |-
  Fits each tagged frame at its CFO, tags phase_est, amp_est (1/amplitude) and snr (dB), and
  sends the whole record on the estimates port. SNR is that of the fit: distortion and any
  departure from the training count as noise.

  Training: a name such as zc:63,root=25 or 80211a, a file, or a Python expression. Add ,sps=4 to
      a name or a file to shape it, or ,tx=4 for a row on each transmit chain.
  Chains: receive chains, one stream each.
  Max CFO (cycles/sample): the largest CFO to look for; less is faster and more sensitive.
  Taps: of the channel, on each chain; 0 is auto.
  Noise: one level for all chains, one for each, or fitted with the radios' faults.
  Sample rate (Hz): overrides the stream's own rate; 0 leaves it unset.
  Carrier (Hz): overrides the stream's own carrier; 0 leaves it unset.
  Center CFO (cycles/sample): the middle of the range that is searched.
  Phase noise (rad/sample): radians RMS a sample; by default measured, if the noise is auto; or
      'auto'.
  Receive array: such as ula:4, or a file; adds each frame's direction of arrival.
  Training rate (Hz): that at which the training is given, to resample it to the sample
      rate; 0 if it is at that rate.
  Buffer (samples): to ask for on each stream; 0 is up to 524,288, for throughput. On a slow live
      stream, 8192 keeps the controls and plots prompt.
  Max delay (samples): how late an echo may be; by default it is found.
  Subcarriers: at so many frequencies, report the channel and its delay spread.
file_format: 1
