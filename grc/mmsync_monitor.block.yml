# SPDX-License-Identifier: GPL-3.0-or-later
id: mmsync_monitor
label: Monitor
category: '[mmsync]'
flags: [python, need_qt_gui]

parameters:
  - id: title
    label: Title
    dtype: string
    default: ''
    hide: ${ 'none' if title else 'part' }
  - id: frames
    label: Frames shown
    dtype: int
    default: '300'
  - id: gui_hint
    label: GUI Hint
    dtype: gui_hint
    hide: part

inputs:
  - domain: message
    id: estimates
    optional: false
  - domain: message
    id: symbols
    optional: true

asserts:
  - ${ 2 <= frames <= 10000 }

templates:
  imports: from gnuradio import mmsync
  make: |-
    mmsync.monitor(title=${title}, frames=${frames})
    ${gui_hint() % ('self.%s.widget' % id)}

documentation: |-
  A live view of an estimates port: CFO over time, each chain's SNR and phase from chain 0, the
  channel's taps, the frame rate and the flags; with a receive array, the direction too. Bars are
  one standard deviation, and flagged frames are red. It also takes a Beam Trainer's beams.
  Connect a Synchronizer's symbols too, to see the newest payload's constellation.

  Title: shown before the readings.
  Frames shown: in the panes that run over time. Of a fast stream it draws a sample.
  GUI Hint: row, column, rows and columns in the window.

file_format: 1
