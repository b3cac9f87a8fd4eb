# SPDX-License-Identifier: GPL-3.0-or-later
# make.py keeps the options up to date.
id: mmsync_training_correlator
label: Training Correlator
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
- id: buffer_size
  label: Buffer (samples)
  dtype: int
  default: '0'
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
  multiplicity: ${chains}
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
    mmsync.training_correlator(
        training=${typed},
        chains=${chains},
        max_cfo=${max_cfo},
        center_cfo=${center_cfo},
        pfa=${pfa},
        min_score=${min_score},
        period=None if (${period}) == 0 else (${period}),
        start=None if (${start}) == -1 else (${start}),
        integrate=${integrate},
        threads=${threads},
        training_rate=(${training_rate}) or None,
        sample_rate=(${sample_rate}) or None,
        buffer=(${buffer_size}) or None,
        squelch=${squelch},
    )
  callbacks:
  - set_min_score(${min_score})
documentation: |-
  Searches delay and CFO together, and tags each burst's first sample with corr_start, corr_est
  (both the score) and time_est.

  Training: a name such as zc:63,root=25 or 80211a, a file, or a Python expression. Add ,sps=4 to
      a name or a file to shape it, or ,tx=4 for a row on each transmit chain.
  Chains: receive chains, one stream each.
  Max CFO (cycles/sample): the largest CFO to look for; less is faster and more sensitive.
  False alarms (per sample): the false alarms to allow, per sample.
  Min score: drop matches below this, 0 to 1.
  Period (samples): from frame to frame, to lock on and search only where one is due; 0 leaves it
      unset.
  Known start (sample): the first frame's sample, if the timing is known; -1 leaves it unset.
  Center CFO (cycles/sample): the middle of the range that is searched.
  Integrate (periods): with a period: sum so many, to find frames too weak alone.
  Threads: the cores to search and fit on.
  Training rate (Hz): that at which the training is given, to resample it to the sample
      rate; 0 if it is at that rate.
  Sample rate (Hz): of the stream, for Training rate and a name with scs=.
  Buffer (samples): to ask for on each stream; 0 is up to 524,288, for throughput. On a slow live
      stream, 8192 keeps the controls and plots prompt.
  Squelch (dB): search only where the power rises by so much; 0 searches everywhere.
file_format: 1
