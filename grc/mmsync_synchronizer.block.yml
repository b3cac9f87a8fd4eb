# SPDX-License-Identifier: GPL-3.0-or-later
# make.py keeps the options up to date.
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
  dtype: raw
  default: '0'
  hide: ${ 'none' if payload else 'part' }
  category: Payload
- id: constellation
  label: Constellation
  dtype: raw
  default: '''qpsk'''
  hide: ${ 'none' if payload else 'part' }
  category: Payload
- id: layout
  label: Layout
  dtype: raw
  default: None
  hide: part
  category: Payload
- id: max_payload
  label: Max payload
  dtype: raw
  default: None
  hide: part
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
- id: squelch
  label: Squelch (dB)
  dtype: real
  default: '0.0'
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
- domain: message
  id: bits
  optional: true
asserts:
- ${ 1 <= chains <= 1024 }
- ${ buffer_size == 0 or buffer_size >= 16 }
- ${ integrate == 1 or (integrate > 1 and period > 0) }
- ${ training_rate == 0 or (training_rate > 0 and sample_rate > 0) }
- ${ 0 <= max_cfo <= 0.5 }
- ${ -0.5 <= center_cfo <= 0.5 }
- ${ 1e-100 <= pfa <= 0.1 }
- ${ 0 <= min_score <= 1 }
- ${ period == 0 or 1 <= period }
- ${ start == -1 or 0 <= start }
- ${ 1 <= integrate <= 4096 }
- ${ 1 <= threads <= 1024 }
- ${ 0 <= squelch <= 100 }
- ${ taps == 0 or 1 <= taps <= 257 }
- ${ 1 <= pad }
- ${ phase_noise == None or phase_noise == 'auto' or 0 <= phase_noise <= 4 }
- ${ max_delay == None or 0 <= max_delay <= 4194304 }
- ${ subcarriers == None or 1 <= subcarriers <= 65536 }
- ${ payload == 0 or payload == 'auto' or callable(payload) or 0 <= payload <= 16777216 }
- ${ max_payload == None or 1 <= max_payload <= 16777216 }
- ${ sps == 0 or 1 <= sps <= 1024 }
- ${ rolloff == None or 0 <= rolloff <= 1 }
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
        period=None if (${period}) == 0 else (${period}),
        start=None if (${start}) == -1 else (${start}),
        integrate=${integrate},
        threads=${threads},
        method=${method},
        pad=${pad},
        taps='auto' if (${taps}) == 0 else (${taps}),
        noise=${noise},
        phase_noise=${phase_noise},
        payload=None if (${payload}) == 0 else (${payload}),
        constellation=${constellation},
        layout=${layout},
        sps=None if (${sps}) == 0 else (${sps}),
        rolloff=${rolloff},
        pulse=${pulse},
        sample_rate=None if (${sample_rate}) == 0 else (${sample_rate}),
        carrier=None if (${carrier}) == 0 else (${carrier}),
        buffer=(${buffer_size}) or None,
        max_delay=${max_delay},
        subcarriers=${subcarriers},
        max_payload=${max_payload},
        squelch=${squelch},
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
      a name or a file to shape it, or ,tx=4 for a row on each transmit chain. For
      several senders, give a list of names, a dictionary, or lte-pss:all.
  Chains: receive chains, one stream each.
  Combiner: W, antennas by chains, as a matrix or a file name; None skips whitening.
  Max CFO (cycles/sample): the largest CFO to look for; less is faster and more sensitive.
  False alarms (per sample): the false alarms to allow, per sample.
  Min score: drop matches below this, 0 to 1.
  Period (samples): from frame to frame, to lock on and search only where one is due; 0 leaves it
      unset.
  Known start (sample): the first frame's sample, if the timing is known; -1 leaves it unset.
  Method: maximum likelihood, or the paper's FFT and parabola.
  FFT padding: FFT points per training sample; the paper has 1.
  Taps: of the channel, on each chain; 0 is auto.
  Noise: one level for all chains, one for each, or fitted with the radios' faults.
  Payload (symbols): symbols after each training, or blocks of the layout; auto ends with the
      burst; 0 leaves it unset; or 'auto'; or a function of the header.
  Constellation: 'bpsk', 'qpsk', '4psk', '8psk', 'qam16', 'qam64', 'auto', a list of points, or a
      Constellation Object's name.
  Layout: '80211ad', text such as 'block=16,pilots=0,header=2', a file, or an mmsync.Layout.
  Samples per symbol: the payload's samples a symbol; by default the training's, or 1; 0 leaves it
      unset.
  Roll-off: of its pulse; by default the training's, or 0.35.
  Pulse: of its symbols; by default the training's, or rrc.
  Sample rate (Hz): overrides the stream's own rate; 0 leaves it unset.
  Carrier (Hz): overrides the stream's own carrier; 0 leaves it unset.
  Center CFO (cycles/sample): the middle of the range that is searched.
  Integrate (periods): with a period: sum so many, to find frames too weak alone.
  Swap I and Q: exchange I and Q, for a radio or file that has them swapped.
  Phase noise (rad/sample): radians RMS a sample; by default measured, if the noise is auto; or
      'auto'.
  Calibration: a file from mmsync calibrate, applied first; empty for none.
  Receive array: such as ula:4, or a file; adds each frame's direction of arrival.
  Threads: the cores to search and fit on.
  Training rate (Hz): that at which the training is given, to resample it to the sample
      rate; 0 if it is at that rate.
  Buffer (samples): to ask for on each stream; 0 is up to 524,288, for throughput. On a slow live
      stream, 8192 keeps the controls and plots prompt.
  Max delay (samples): how late an echo may be; by default it is found.
  Subcarriers: at so many frequencies, report the channel and its delay spread.
  Max payload: the most that auto or a header may give; by default 16,384 symbols.
  Squelch (dB): search only where the power rises by so much; 0 searches everywhere.
file_format: 1
