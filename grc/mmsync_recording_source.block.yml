# SPDX-License-Identifier: GPL-3.0-or-later
id: mmsync_recording_source
label: Recording Source
category: '[mmsync]'
flags: [python, throttle]

parameters:
  - id: path
    label: File
    dtype: file_open
    default: ''
  - id: more_paths
    label: More files
    dtype: raw
    default: '[]'
    hide: part
  - id: chains
    label: Chains
    dtype: int
    default: '4'
  - id: format
    label: Format
    dtype: enum
    default: None
    options: [None, '''cf32''', '''cf64''', '''ci16''', '''ci8''', '''cu8''']
    option_labels: [From the file, cf32, cf64, ci16, ci8, cu8]
    hide: part
  - id: variable
    label: Variable
    dtype: string
    default: ''
    hide: part
  - id: skip_bytes
    label: Skip (bytes)
    dtype: int
    default: '0'
    hide: part
  - id: real
    label: Real-valued
    dtype: bool
    default: 'False'
    hide: part
  - id: sample_rate
    label: Sample rate (Hz)
    dtype: real
    default: '0'
    hide: part
  - id: repeat
    label: Repeat
    dtype: enum
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: part
  - id: realtime
    label: Real time
    dtype: enum
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: part
  - id: buffer_size  # Companion's templates reserve `buffer`
    label: Buffer (samples)
    dtype: int
    default: '0'
    hide: part

outputs:
  - label: out
    domain: stream
    dtype: complex
    multiplicity: ${chains}

asserts:
  - ${ 1 <= chains <= 1024 }
  - ${ sample_rate >= 0 }
  - ${ buffer_size == 0 or buffer_size >= 16 }

templates:
  imports: from gnuradio import mmsync
  make: |-
    mmsync.recording_source(
        [${path}, *${more_paths}],
        chains=${chains},
        format=${format},
        variable=(${variable}) or None,
        skip_bytes=${skip_bytes},
        real=${real},
        sample_rate=(${sample_rate}) or None,
        repeat=${repeat},
        realtime=${realtime},
        buffer=(${buffer_size}) or None,
    )

documentation: |-
  Plays SigMF, raw, WAV, File Meta Sink, NumPy, MATLAB, Octave, HDF5 and text recordings, with
  rx_rate, rx_freq and rx_time tags from their metadata.

  File: the recording.
  More files: further files that were recorded side by side, as a list.
  Chains: must match the recording; a raw file is read as this many, interleaved.
  Format: of a raw file whose name does not tell.
  Variable: which array of a file that holds several; or two real ones, as I,Q.
  Skip (bytes): a raw file's header.
  Real-valued: for audio or an IF; the samples are made analytic.
  Sample rate (Hz): for a recording that states none.
  Repeat: starts again at the end.
  Real time: sends at the sample rate, in place of a Throttle.
  Buffer (samples): to ask for on each stream; 0 is up to 524,288, for throughput. On a slow live
      stream, 8192 keeps the controls and plots prompt.

file_format: 1
