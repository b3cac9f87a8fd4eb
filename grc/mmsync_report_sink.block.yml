# SPDX-License-Identifier: GPL-3.0-or-later
id: mmsync_report_sink
label: Report Sink
category: '[mmsync]'
flags:
  - python

parameters:
  - id: path
    label: File
    dtype: file_save
    default: '''-'''
  - id: length
    label: Annotation length
    dtype: int
    default: '0'
    hide: part

inputs:
  - domain: message
    id: estimates
    optional: false

asserts:
  - ${ len(path) > 0 }
  - ${ length >= 0 }

templates:
  imports: from gnuradio import mmsync
  make: |-
    mmsync.report_sink(
        path=${path},
        length=(${length}) or None,
    )

documentation: |-
  Writes each record from an estimates port to a report.

  File: its ending picks the format: .jsonl, .csv, .npz, .mat, or an existing .sigmf-meta to
      annotate. '-' prints JSON Lines.
  Annotation length: samples that each SigMF annotation covers, which should be the training's;
      0 marks the first alone.

file_format: 1
