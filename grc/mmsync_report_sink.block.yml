# SPDX-License-Identifier: GPL-3.0-or-later
id: mmsync_report_sink
label: Report Sink
category: '[mmsync]'
flags: [python]

parameters:
  - id: path
    label: File
    dtype: file_save
    default: '''-'''

inputs:
  - domain: message
    id: estimates
    optional: false

asserts:
  - ${ len(path) > 0 }

templates:
  imports: from gnuradio import mmsync
  make: |-
    mmsync.report_sink(
        path=${path},
    )

documentation: |-
  Writes each record from an estimates port to a report.

  File: its ending picks the format: .jsonl, .csv, .npz, .mat, or .sigmf-meta, which gains
      annotations if it exists. '-' prints JSON Lines.

file_format: 1
