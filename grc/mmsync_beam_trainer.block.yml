# SPDX-License-Identifier: GPL-3.0-or-later
# make.py keeps the options up to date.
id: mmsync_beam_trainer
label: Beam Trainer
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
- id: rx_array
  label: Receive array
  dtype: string
  default: ula:32
- id: period
  label: Period (samples)
  dtype: real
  default: '512'
- id: tx_array
  label: Transmit array
  dtype: string
  default: ''
- id: combiners
  label: Combiners
  dtype: raw
  default: None
  hide: part
- id: precoders
  label: Precoders
  dtype: raw
  default: None
  hide: part
- id: start
  label: Start (sample)
  dtype: raw
  default: None
  hide: part
- id: sweep_period
  label: Sweep period (samples)
  dtype: raw
  default: None
  hide: part
- id: frames
  label: Frames
  dtype: raw
  default: None
  hide: part
- id: coherent
  label: Coherent
  dtype: enum
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: part
- id: paths
  label: Paths
  dtype: int
  default: '0'
  hide: part
- id: phase_bits
  label: Phase bits
  dtype: int
  default: '0'
  hide: part
- id: rx_choices
  label: Receive choices
  dtype: raw
  default: None
  hide: part
- id: tx_choices
  label: Transmit choices
  dtype: raw
  default: None
  hide: part
- id: max_cfo
  label: Max CFO (cycles/sample)
  dtype: real
  default: '0.5'
  hide: part
- id: center_cfo
  label: Center CFO (cycles/sample)
  dtype: real
  default: '0'
  hide: part
- id: swap_iq
  label: Swap I and Q
  dtype: enum
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: part
- id: calibration
  label: Calibration
  dtype: file_open
  default: ''
  hide: part
- id: sample_rate
  label: Sample rate (Hz)
  dtype: real
  default: '0'
  hide: part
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
- id: buffer_size
  label: Buffer (samples)
  dtype: int
  default: '0'
  hide: part
- id: streams
  label: Streams
  dtype: raw
  default: None
  hide: part
- id: tx_chains
  label: Tx chains
  dtype: raw
  default: None
  hide: part
- id: track
  label: Track
  dtype: bool
  default: 'False'
  hide: part
inputs:
- label: in
  domain: stream
  dtype: complex
  multiplicity: ${chains}
outputs:
- domain: message
  id: beams
  optional: true
asserts:
- ${ 1 <= chains <= 1024 }
- ${ training_rate == 0 or (training_rate > 0 and sample_rate > 0) }
- ${ 0 <= max_cfo <= 0.5 }
- ${ -0.5 <= center_cfo <= 0.5 }
- ${ sample_rate == 0 or 1e-30 <= sample_rate }
- ${ carrier == 0 or 1e-30 <= carrier }
- ${ 1 <= period }
- ${ start == None or 0 <= start }
- ${ sweep_period == None or 1 <= sweep_period }
- ${ frames == None or 1 <= frames <= 65536 }
- ${ paths == 0 or 1 <= paths <= 32 }
- ${ phase_bits == 0 or 1 <= phase_bits <= 16 }
- ${ streams == None or 1 <= streams <= 1024 }
- ${ tx_chains == None or 1 <= tx_chains <= 1024 }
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
    mmsync.beam_trainer(
        training=${typed},
        chains=${chains},
        rx_array=${rx_array},
        period=${period},
        tx_array=${tx_array} or None,
        combiners=${combiners},
        precoders=${precoders},
        start=${start},
        sweep_period=${sweep_period},
        frames=${frames},
        coherent=${coherent},
        paths='auto' if (${paths}) == 0 else (${paths}),
        phase_bits=None if (${phase_bits}) == 0 else (${phase_bits}),
        rx_choices=${rx_choices},
        tx_choices=${tx_choices},
        max_cfo=${max_cfo},
        center_cfo=${center_cfo},
        swap_iq=${swap_iq},
        calibration=${calibration} or None,
        sample_rate=None if (${sample_rate}) == 0 else (${sample_rate}),
        training_rate=(${training_rate}) or None,
        carrier=None if (${carrier}) == 0 else (${carrier}),
        buffer=(${buffer_size}) or None,
        streams=${streams},
        tx_chains=${tx_chains},
        track=${track},
    )
documentation: |-
  Finds each sweep of beams, and sends its paths and the best combiner and precoder on beams.

  Training: a name such as zc:63,root=25 or 80211a, a file, or a Python expression. Add ,sps=4 to
      a name or a file to shape its symbols.
  Chains: receive chains, one stream each, not whitened.
  Receive array: such as ula:32, upa:4x8 or uca:8,radius=0.6, in wavelengths; or a file.
  Period (samples): from one frame to the next.
  Transmit array: likewise; empty if the transmitter does not sweep.
  Combiners: frames by antennas by chains, or a file name; None for a digital array.
  Precoders: frames by antennas, or a file name.
  Start (sample): the first sweep's first sample, if known.
  Sweep period (samples): with a start: from one sweep to the next, so that none is searched for.
  Frames: in a sweep that has no codebook.
  Coherent: the oscillators run on from frame to frame.
  Paths: how many to fit; auto takes those that stand out; 0 is auto.
  Phase bits: quantise the best beams' phases; 0 leaves it unset.
  Receive choices: the beams that the radio offers, beams by antennas, or a file name. The record
      then has the best one's combiner_index.
  Transmit choices: likewise, for precoder_index.
  Max CFO (cycles/sample): the largest CFO to look for; less is faster and more sensitive.
  Center CFO (cycles/sample): the middle of the range that is searched.
  Swap I and Q: exchange I and Q, for a radio or file that has them swapped.
  Calibration: a file from mmsync calibrate; empty for none.
  Sample rate (Hz): overrides the stream's own rate; 0 leaves it unset.
  Carrier (Hz): overrides the stream's own carrier; 0 leaves it unset.
  Training rate (Hz): that at which the training is given, to resample it to the sample
      rate; 0 if it is at that rate.
  Buffer (samples): samples to ask for on each stream; 0 is up to 524,288.
  Streams: also give hybrid matrices for so many.
  Tx chains: for those; by default one each.
  Track: follow the paths from sweep to sweep.
file_format: 1
