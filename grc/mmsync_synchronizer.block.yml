# SPDX-License-Identifier: GPL-3.0-or-later
id: mmsync_synchronizer
label: Synchronizer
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
  - id: training_rate
    label: Training rate (Hz)
    dtype: real
    default: '0'
    hide: part
  - id: combiner
    label: Combiner
    dtype: raw
    default: None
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
  - id: rx_array
    label: Receive array
    dtype: string
    default: ''
    hide: part
  - id: max_cfo
    label: Max CFO (cycles/sample)
    dtype: real
    default: '0.5'
  - id: center_cfo
    label: Center CFO (cycles/sample)
    dtype: real
    default: '0'
    hide: part
  - id: pfa
    label: False alarms (per sample)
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
    label: Period (samples)
    dtype: real
    default: '0'
    hide: ${ 'none' if period else 'part' }
    category: Search
  - id: start
    label: Known start (sample)
    dtype: int
    default: '-1'
    hide: ${ 'none' if start >= 0 else 'part' }
    category: Search
  - id: integrate
    label: Integrate (periods)
    dtype: int
    default: '1'
    hide: part
    category: Search
  - id: threads
    label: Threads
    dtype: int
    default: '1'
    hide: part
    category: Search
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
  - id: payload
    label: Payload (symbols)
    dtype: int
    default: '0'
    hide: ${ 'none' if payload else 'part' }
    category: Payload
  - id: constellation
    label: Constellation
    dtype: raw
    default: '''qpsk'''
    hide: ${ 'none' if payload else 'part' }
    category: Payload
  - id: sps
    label: Samples per symbol
    dtype: real
    default: '0'
    hide: part
    category: Payload
  - id: rolloff
    label: Roll-off
    dtype: raw
    default: None
    hide: part
    category: Payload
  - id: pulse
    label: Pulse
    dtype: enum
    default: None
    options: [None, '''rrc''', '''rect''']
    option_labels: [The training's, Root raised cosine, Square]
    hide: part
    category: Payload
  - id: sample_rate
    label: Sample rate (Hz)
    dtype: real
    default: '0'
    hide: part
    category: Report
  - id: carrier
    label: Carrier (Hz)
    dtype: real
    default: '0'
    hide: part
    category: Report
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
    optional: true
  - domain: message
    id: estimates
    optional: true
  - domain: message
    id: symbols
    optional: true

asserts:
  - ${ 1 <= chains <= 1024 }
  - ${ 0 <= max_cfo <= 0.5 }
  - ${ 0 < pfa <= 0.1 }
  - ${ 0 <= min_score <= 1 }
  - ${ period >= 0 }
  - ${ start >= -1 }
  - ${ pad >= 1 }
  - ${ 0 <= taps <= 257 }
  - ${ sample_rate >= 0 }
  - ${ carrier >= 0 }
  - ${ buffer_size == 0 or buffer_size >= 16 }
  - ${ -0.5 <= center_cfo <= 0.5 }
  - ${ integrate == 1 or (integrate > 1 and period > 0) }
  - ${ threads >= 1 }
  - ${ payload >= 0 }
  - ${ sps == 0 or sps >= 1 }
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
    mmsync.synchronizer(
        training=${typed},
        chains=${chains},
        training_rate=(${training_rate}) or None,
        combiner=${combiner},
        swap_iq=${swap_iq},
        calibration=${calibration} or None,
        rx_array=${rx_array} or None,
        max_cfo=${max_cfo},
        center_cfo=${center_cfo},
        pfa=${pfa},
        min_score=${min_score},
        period=(${period}) or None,
        start=(${start}) if (${start}) >= 0 else None,
        integrate=${integrate},
        threads=${threads},
        method=${method},
        pad=${pad},
        taps=(${taps}) or 'auto',
        noise=${noise},
        phase_noise=${phase_noise},
        payload=(${payload}) or None,
        constellation=${constellation},
        sps=(${sps}) or None,
        rolloff=${rolloff},
        pulse=${pulse},
        sample_rate=(${sample_rate}) or None,
        carrier=(${carrier}) or None,
        buffer=(${buffer_size}) or None,
    )
  callbacks:
    - set_combiner(${combiner})
    - set_min_score(${min_score})
    - set_sample_rate((${sample_rate}) or None)
    - set_carrier((${carrier}) or None)

documentation: |-
  Whitens, detects, estimates, corrects and combines in one pass. The output is the sent signal
  at unit gain, tagged for the stock synchronisation blocks; each frame's record goes out on the
  estimates port. SNR is that of the fit: distortion and any departure from the training count
  as noise.

  Training: a name such as zc:63,root=25 or 80211a, a file, or a Python expression. Add ,sps=4 to
      a name or a file to shape its symbols. For several, give a list of names, a dictionary, or
      lte-pss:all.
  Chains: receive chains, one stream each.
  Combiner: W, antennas by chains, as a matrix or a file name; None skips whitening.
  Max CFO (cycles/sample): Hz over the sample rate. A narrower range is faster and more sensitive.
  False alarms (per sample): the rate to allow.
  Min score: drops matches below this, 0 to 1.
  Period (samples): from frame to frame, to lock on and search only where one is due; 0 searches
      everywhere.
  Known start (sample): of the first frame, if the timing is known; -1 searches.
  Method: maximum likelihood, or the paper's FFT and parabola.
  FFT padding: FFT points per training sample; the paper uses 1.
  Taps: channel taps for each chain; 0 chooses for each frame.
  Noise: one variance for all chains, one for each, or chosen for each frame.
  Payload (symbols): so many follow each training. They are equalised, and sent as a PDU on the
      symbols port with the frame's record; 0 for none.
  Constellation: 'bpsk', 'qpsk', '8psk', 'qam16', 'qam64', a list of points, or a Constellation
      Object's name.
  Samples per symbol: of the payload; 0 takes the sps in the training's name, or else 1.
  Roll-off: of its pulse; None takes the training's, or else 0.35.
  Pulse: of its symbols.
  Sample rate (Hz): for cfo_hz and time; 0 takes the rx_rate tag.
  Carrier (Hz): for cfo_ppm; 0 takes the rx_freq tag.
  Center CFO (cycles/sample): the middle of the range that Max CFO spans.
  Integrate (periods): with a Period, sums so many, to find frames too weak to find singly.
  Swap I and Q: for a radio or file that has them swapped.
  Phase noise (rad/sample): or 'auto' to measure it; None is 'auto' if Noise is.
  Calibration: a file from mmsync calibrate, applied first; empty for none.
  Receive array: such as ula:4, or a file; adds each frame's direction of arrival.
  Threads: to search on. The results do not depend on it.
  Training rate (Hz): that at which the training is given, to resample it to the sample
      rate; 0 if it is at that rate.
  Buffer (samples): to ask for on each stream; 0 is up to 524,288, for throughput. On a slow live
      stream, 8192 keeps the controls and plots prompt.

file_format: 1
