# SPDX-License-Identifier: GPL-3.0-or-later
# make.py keeps the options up to date.
id: mmsync_cfo_estimator
label: CFO Estimator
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
- id: training_rate
  label: Training rate (Hz)
  dtype: real
  default: '0'
  hide: part
- id: sample_rate
  label: Sample rate (Hz)
  dtype: real
  default: '0'
  hide: part
- id: method
  label: Method
  dtype: enum
  default: '''ml'''
  options: ['''ml''', '''parabolic''']
  option_labels: [Maximum likelihood, FFT and parabola]
  category: Model
  hide: part
- id: pad
  label: FFT padding
  dtype: int
  default: '2'
  category: Model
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
- ${ buffer_size == 0 or buffer_size >= 16 }
- ${ training_rate == 0 or (training_rate > 0 and sample_rate > 0) }
- ${ 0 <= max_cfo <= 0.5 }
- ${ -0.5 <= center_cfo <= 0.5 }
- ${ taps == 0 or 1 <= taps <= 257 }
- ${ 1 <= pad }
- ${ phase_noise == None or phase_noise == 'auto' or 0 <= phase_noise <= 4 }
- ${ max_delay == None or 0 <= max_delay <= 4194304 }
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
    mmsync.cfo_estimator(
        training=${typed},
        chains=${chains},
        max_cfo=${max_cfo},
        center_cfo=${center_cfo},
        training_rate=(${training_rate}) or None,
        sample_rate=(${sample_rate}) or None,
        method=${method},
        pad=${pad},
        taps='auto' if (${taps}) == 0 else (${taps}),
        noise=${noise},
        phase_noise=${phase_noise},
        buffer=(${buffer_size}) or None,
        max_delay=${max_delay},
    )
documentation: |-
  Adds a cfo tag, in cycles per sample, to each frame that has a corr_start tag.

  Training: a name such as zc:63,root=25 or 80211a, a file, or a Python expression. Add ,sps=4 to
      a name or a file to shape it, or ,tx=4 for a row on each transmit chain.
  Chains: receive chains, one stream each.
  Max CFO (cycles/sample): the largest CFO to look for; less is faster and more sensitive.
  Method: maximum likelihood, or the paper's FFT and parabola.
  FFT padding: FFT points per training sample; the paper has 1.
  Taps: of the channel, on each chain; 0 is auto.
  Noise: one level for all chains, one for each, or fitted with the radios' faults.
  Center CFO (cycles/sample): the middle of the range that is searched.
  Phase noise (rad/sample): radians RMS a sample; by default measured, if the noise is auto; or
      'auto'.
  Training rate (Hz): that at which the training is given, to resample it to the sample
      rate; 0 if it is at that rate.
  Sample rate (Hz): of the stream, for Training rate and a name with scs=.
  Buffer (samples): to ask for on each stream; 0 is up to 524,288, for throughput. On a slow live
      stream, 8192 keeps the controls and plots prompt.
  Max delay (samples): how late an echo may be; by default it is found.
file_format: 1
