# SPDX-License-Identifier: GPL-3.0-or-later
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
  - ${ period >= 8 }
  - ${ 0 <= max_cfo <= 0.5 }
  - ${ 0 <= paths <= 32 }
  - ${ 0 <= phase_bits <= 16 }
  - ${ training_rate == 0 or (training_rate > 0 and sample_rate > 0) }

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
        paths=(${paths}) or 'auto',
        phase_bits=(${phase_bits}) or None,
        rx_choices=${rx_choices},
        tx_choices=${tx_choices},
        max_cfo=${max_cfo},
        center_cfo=${center_cfo},
        swap_iq=${swap_iq},
        calibration=${calibration} or None,
        sample_rate=(${sample_rate}) or None,
        training_rate=(${training_rate}) or None,
        carrier=(${carrier}) or None,
        buffer=(${buffer_size}) or None,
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
  Start (sample): the first sweep's first sample; None searches.
  Sweep period (samples): with Start, samples between sweeps; it follows the sender's clock.
  Frames: in a sweep that has no codebook.
  Coherent: the oscillators run on from frame to frame.
  Paths: how many to fit; 0 takes those that stand out of the noise.
  Phase bits: of the best beams' phase shifters; 0 leaves them unquantised.
  Receive choices: the beams that the radio offers, beams by antennas, or a file name. The record
      then has the best one's combiner_index.
  Transmit choices: likewise, for precoder_index.
  Max CFO (cycles/sample): cycles per sample (Hz / sample rate).
  Center CFO (cycles/sample): the middle of the range that Max CFO spans.
  Swap I and Q: for a radio or file that has them swapped.
  Calibration: a file from mmsync calibrate; empty for none.
  Sample rate (Hz): 0 takes the stream's rx_rate tag.
  Carrier (Hz): 0 takes the stream's rx_freq tag.
  Training rate (Hz): that at which the training is given, to resample it to the sample
      rate; 0 if it is at that rate.
  Buffer (samples): samples to ask for on each stream; 0 is up to 524,288.

file_format: 1
