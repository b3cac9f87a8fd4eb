# SPDX-License-Identifier: GPL-3.0-or-later
# make.py keeps the options up to date.
id: mmsync_mimo_source
label: MIMO Source
category: '[mmsync]'
flags: [python, throttle]
parameters:
- id: link
  label: Link
  dtype: raw
  default: None
  hide: ${ 'none' if link else 'part' }
- id: chains
  label: Chains
  dtype: int
  default: '4'
- id: snr_db
  label: SNR (dB)
  dtype: real
  default: '10'
- id: cfo
  label: CFO (cycles/sample)
  dtype: raw
  default: None
- id: sample_rate
  label: Sample rate (Hz)
  dtype: real
  default: '0'
  hide: part
- id: carrier
  label: Carrier (Hz)
  dtype: real
  default: '0'
  hide: part
- id: realtime
  label: Real time
  dtype: enum
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: part
- id: training
  label: Training
  dtype: file_open
  default: '''qpsk'''
  hide: ${ 'all' if link else 'none' }
- id: frames
  label: Frames
  dtype: raw
  default: None
  hide: ${ 'all' if link else 'part' }
- id: payload
  label: Payload (symbols)
  dtype: int
  default: '192'
  hide: ${ 'all' if link else 'part' }
- id: message
  label: Message
  dtype: string
  default: ''
  hide: ${ 'all' if link else 'part' }
- id: constellation
  label: Constellation
  dtype: raw
  default: '''qpsk'''
  hide: ${ 'all' if link else 'part' }
- id: layout
  label: Layout
  dtype: raw
  default: None
  hide: ${ 'all' if link else 'part' }
- id: gap
  label: Gap (samples)
  dtype: int
  default: '256'
  hide: ${ 'all' if link else 'part' }
- id: gap_jitter
  label: Gap jitter (samples)
  dtype: int
  default: '0'
  hide: ${ 'all' if link else 'part' }
- id: noise_var
  label: Noise variance
  dtype: raw
  default: None
  hide: ${ 'all' if link else 'part' }
- id: max_cfo
  label: Max CFO (cycles/sample)
  dtype: real
  default: '0.5'
  hide: ${ 'all' if link else 'part' }
- id: seed
  label: Seed
  dtype: int
  default: '0'
  hide: ${ 'all' if link else 'part' }
- id: tx_antennas
  label: TX antennas
  dtype: raw
  default: '32'
  hide: ${ 'all' if link else 'part' }
  category: Front end
- id: rx_antennas
  label: RX antennas
  dtype: raw
  default: '32'
  hide: ${ 'all' if link else 'part' }
  category: Front end
- id: tx_chains
  label: TX chains
  dtype: int
  default: '4'
  hide: ${ 'all' if link else 'part' }
  category: Front end
- id: beams
  label: Beams
  dtype: enum
  default: '''random'''
  options: ['''random''', '''quantised''', '''steered''']
  option_labels: [random, quantised, steered]
  hide: ${ 'all' if link else 'part' }
  category: Front end
- id: phase_bits
  label: Phase bits
  dtype: int
  default: '2'
  hide: ${ 'all' if link else 'part' }
  category: Front end
- id: beam_overlap
  label: Beam overlap
  dtype: real
  default: '0.0'
  hide: ${ 'all' if link else 'part' }
  category: Front end
- id: baseband
  label: Baseband
  dtype: enum
  default: '''identity'''
  options: ['''identity''', '''random''', '''svd''']
  option_labels: [identity, random, svd]
  hide: ${ 'all' if link else 'part' }
  category: Front end
- id: clusters
  label: Clusters
  dtype: int
  default: '4'
  hide: ${ 'all' if link else 'part' }
  category: Channel
- id: rays
  label: Rays
  dtype: int
  default: '10'
  hide: ${ 'all' if link else 'part' }
  category: Channel
- id: angle_spread_deg
  label: Angle spread (deg)
  dtype: real
  default: '5.0'
  hide: ${ 'all' if link else 'part' }
  category: Channel
- id: path_loss_db
  label: Path loss (dB)
  dtype: real
  default: '0.0'
  hide: ${ 'all' if link else 'part' }
  category: Channel
- id: fading
  label: Fading
  dtype: enum
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'all' if link else 'part' }
  category: Channel
- id: sweep
  label: Sweep (frames)
  dtype: int
  default: '0'
  hide: ${ 'all' if link else 'part' }
  category: Sweep
- id: codebook
  label: Codebook
  dtype: enum
  default: '''random'''
  options: ['''random''', '''dft''']
  option_labels: [random, DFT]
  hide: ${ 'all' if link else 'part' }
  category: Sweep
- id: coherent
  label: Coherent
  dtype: enum
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'all' if link else 'part' }
  category: Sweep
- id: sweep_gap
  label: Sweep gap (samples)
  dtype: int
  default: '0'
  hide: ${ 'all' if link else 'part' }
  category: Sweep
- id: dwell
  label: Dwell (frames)
  dtype: int
  default: '0'
  hide: ${ 'all' if link else 'part' }
  category: Sweep
- id: radio
  label: Radio
  dtype: enum
  default: '''ideal'''
  options: ['''ideal''', '''typical''']
  option_labels: [ideal, typical]
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: sps
  label: Samples/symbol
  dtype: int
  default: '1'
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: rolloff
  label: Rolloff
  dtype: real
  default: '0.35'
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: delay
  label: Delay (samples)
  dtype: real
  default: '0.0'
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: clock_ppm
  label: Clock drift (ppm)
  dtype: real
  default: '0.0'
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: delay_spread
  label: Delay spread (samples)
  dtype: real
  default: '0.0'
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: phase_noise
  label: Phase noise (rad/sample)
  dtype: real
  default: '0.0'
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: chain_noise_db
  label: Chain noise (dB)
  dtype: raw
  default: None
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: dc_offset_db
  label: DC offset (dB)
  dtype: raw
  default: None
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: interferer_db
  label: Interferer (dB)
  dtype: raw
  default: None
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: interferer_angle_deg
  label: Interferer angle (deg)
  dtype: real
  default: '40.0'
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: tone_db
  label: Tone (dB)
  dtype: raw
  default: None
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: tone_frequency
  label: Tone frequency (cycles/sample)
  dtype: real
  default: '0.13'
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: noise_bandwidth
  label: Noise bandwidth (share)
  dtype: real
  default: '1'
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: image_db
  label: I/Q image (dB)
  dtype: raw
  default: None
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: clip_db
  label: Clipping (dB)
  dtype: raw
  default: None
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: chain_delay
  label: Chain delays (samples)
  dtype: raw
  default: None
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: chain_cfo
  label: Chain CFOs (cycles/sample)
  dtype: raw
  default: None
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: tx_error_db
  label: TX error floor (dB)
  dtype: raw
  default: None
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: element_gain_db
  label: Element gain error (dB)
  dtype: real
  default: '0'
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: element_phase_deg
  label: Element phase error (deg)
  dtype: real
  default: '0'
  hide: ${ 'all' if link else 'part' }
  category: Impairments
- id: buffer_size
  label: Buffer (samples)
  dtype: int
  default: '0'
  hide: part
- id: front_end_note
  label: Front end
  dtype: enum
  default: link
  options: [link]
  option_labels: [Set by the Link]
  hide: ${ 'part' if link else 'all' }
  category: Front end
- id: channel_note
  label: Channel
  dtype: enum
  default: link
  options: [link]
  option_labels: [Set by the Link]
  hide: ${ 'part' if link else 'all' }
  category: Channel
- id: sweep_note
  label: Sweep
  dtype: enum
  default: link
  options: [link]
  option_labels: [Set by the Link]
  hide: ${ 'part' if link else 'all' }
  category: Sweep
- id: impairments_note
  label: Impairments
  dtype: enum
  default: link
  options: [link]
  option_labels: [Set by the Link]
  hide: ${ 'part' if link else 'all' }
  category: Impairments
- id: motion_deg
  label: Motion deg
  dtype: real
  default: '0.0'
  hide: part
- id: doppler
  label: Doppler
  dtype: real
  default: '0.0'
  hide: part
- id: blockage
  label: Blockage
  dtype: int
  default: '0'
  hide: part
- id: blockage_period
  label: Blockage period
  dtype: int
  default: '1000'
  hide: part
- id: blockage_db
  label: Blockage db
  dtype: real
  default: '25.0'
  hide: part
inputs:
- domain: message
  id: beams
  optional: true
outputs:
- label: out
  domain: stream
  dtype: complex
  multiplicity: ${chains}
- domain: message
  id: truth
  optional: true
- domain: message
  id: paths
  optional: true
asserts:
- ${ 1 <= chains <= 1024 and (not link or link.settings.chains == chains) }
- ${ sample_rate >= 0 }
- ${ carrier >= 0 }
- ${ realtime == 'False' or sample_rate > 0 }
- ${ buffer_size == 0 or buffer_size >= 16 }
- ${ frames == None or 0 <= frames }
- ${ 0 <= payload <= 16777216 }
- ${ 0 <= gap <= 16777216 }
- ${ 0 <= gap_jitter <= 16777216 }
- ${ noise_var == None or 0 <= noise_var }
- ${ cfo == None or -0.5 <= cfo <= 0.5 }
- ${ 0 <= max_cfo <= 0.5 }
- ${ 0 <= seed }
- ${ 1 <= tx_chains <= 1024 }
- ${ 1 <= chains <= 1024 }
- ${ 1 <= phase_bits <= 16 }
- ${ 0 <= beam_overlap <= 1 }
- ${ 1 <= clusters <= 256 }
- ${ 1 <= rays <= 256 }
- ${ 0 <= angle_spread_deg <= 180 }
- ${ -300 <= path_loss_db <= 300 }
- ${ 1 <= sps <= 1024 }
- ${ 0 <= rolloff <= 1 }
- ${ 0 <= delay <= 4096 }
- ${ -10000 <= clock_ppm <= 10000 }
- ${ 0 <= delay_spread <= 256 }
- ${ 0 <= phase_noise <= 4 }
- ${ dc_offset_db == None or -300 <= dc_offset_db <= 300 }
- ${ interferer_db == None or -300 <= interferer_db <= 300 }
- ${ -180 <= interferer_angle_deg <= 180 }
- ${ tone_db == None or -300 <= tone_db <= 300 }
- ${ -0.5 <= tone_frequency <= 0.5 }
- ${ 0.05 <= noise_bandwidth <= 1 }
- ${ image_db == None or -300 <= image_db <= 0 }
- ${ clip_db == None or -60 <= clip_db <= 60 }
- ${ 0 <= sweep <= 65536 }
- ${ 0 <= sweep_gap <= 16777216 }
- ${ 0 <= dwell }
- ${ tx_error_db == None or -300 <= tx_error_db <= 0 }
- ${ 0 <= element_gain_db <= 20 }
- ${ 0 <= element_phase_deg <= 180 }
- ${ 0 <= motion_deg <= 180 }
- ${ 0 <= doppler <= 1000000 }
- ${ 0 <= blockage }
- ${ 1 <= blockage_period }
- ${ 0 <= blockage_db <= 300 }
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
    mmsync.mimo_source(
        link=${link},
        chains=${chains},
        snr_db=${snr_db},
        cfo=${cfo},
        sample_rate=(${sample_rate}) or None,
        carrier=(${carrier}) or None,
        realtime=${realtime},
        buffer=(${buffer_size}) or None,
    % if context.get('link')() is None:
        training=${typed},
        frames=${frames},
        payload=${payload},
        message=${message},
        constellation=${constellation},
        layout=${layout},
        gap=${gap},
        gap_jitter=${gap_jitter},
        noise_var=${noise_var},
        max_cfo=${max_cfo},
        seed=${seed},
        tx_antennas=${tx_antennas},
        rx_antennas=${rx_antennas},
        tx_chains=${tx_chains},
        beams=${beams},
        phase_bits=${phase_bits},
        beam_overlap=${beam_overlap},
        baseband=${baseband},
        clusters=${clusters},
        rays=${rays},
        angle_spread_deg=${angle_spread_deg},
        path_loss_db=${path_loss_db},
        fading=${fading},
        sweep=${sweep},
        codebook=${codebook},
        coherent=${coherent},
        sweep_gap=${sweep_gap},
        dwell=${dwell},
        sps=${sps},
        rolloff=${rolloff},
        delay=${delay},
        clock_ppm=${clock_ppm},
        delay_spread=${delay_spread},
        phase_noise=${phase_noise},
        chain_noise_db=${chain_noise_db},
        dc_offset_db=${dc_offset_db},
        interferer_db=${interferer_db},
        interferer_angle_deg=${interferer_angle_deg},
        tone_db=${tone_db},
        tone_frequency=${tone_frequency},
        noise_bandwidth=${noise_bandwidth},
        image_db=${image_db},
        clip_db=${clip_db},
        chain_delay=${chain_delay},
        chain_cfo=${chain_cfo},
        radio=${radio},
        tx_error_db=${tx_error_db},
        element_gain_db=${element_gain_db},
        element_phase_deg=${element_phase_deg},
        motion_deg=${motion_deg},
        doppler=${doppler},
        blockage=${blockage},
        blockage_period=${blockage_period},
        blockage_db=${blockage_db},
    % endif
    )
  callbacks:
  - set_snr_db(${snr_db})
  - set_cfo(${cfo})
documentation: |-
  A simulated hybrid mmWave link. Each frame's true values go out on the truth port, and as
  true_cfo, true_phase, true_amplitude and true_snr tags.

  Link: a variable that holds mmsync.Link(...), to take the other settings from. Receivers can
      then use link.training and link.combiner.
  Chains: receive RF chains.
  SNR (dB): mean over the whitened chains.
  CFO (cycles/sample): if not given, new in each frame.
  Sample rate (Hz): for the rx_rate tag; 0 for none.
  Carrier (Hz): for the rx_freq tag; 0 for none.
  Real time: sends at the sample rate, in place of a Throttle.
  Training: a name such as zc:63,root=25 or 80211a, a file, or a Python expression. Add ,sps=4 to
      a name or a file to shape it, or ,tx=4 for a row on each transmit chain.
  Frames: frames before the stream ends.
  Payload (symbols): symbols after each training, or blocks of the layout.
  Message: text that every payload repeats; default: random symbols.
  Constellation: the payload's: bpsk, qpsk, 4psk, 8psk, qam16 or qam64 in quotes; or points, a file
      or a constellation object.
  Layout: the payload's header and pilots: a mmsync.Layout, or a name, text or a file in quotes.
  Gap (samples): silent samples before each frame, and after the last.
  Gap jitter (samples): up to this many more, drawn for each gap.
  Noise variance: at each antenna, in place of snr_db.
  Max CFO (cycles/sample): limit of a drawn CFO.
  Seed: fixes every random draw.
  TX antennas: a count, or (rows, columns) if planar.
  RX antennas: a count, or (rows, columns) if planar.
  TX chains: transmit RF chains.
  Beams: phase shifter settings.
  Phase bits: resolution of quantised beams.
  Beam overlap: share of phases common to the receive beams.
  Baseband: the baseband stages.
  Clusters: scattering clusters.
  Rays: rays in each cluster.
  Angle spread (deg): deviation of rays about their cluster.
  Path loss (dB): lowers the SNR only if noise_var is given.
  Fading: a new channel for each frame, or sweep; beams and noise stay.
  Samples/symbol: samples per symbol, root-raised-cosine shaped.
  Rolloff: of the pulse.
  Delay (samples): samples, fractions included, added to every start.
  Clock drift (ppm): by how much the receiver's clock is fast.
  Delay spread (samples): mean delay of a cluster, samples.
  Phase noise (rad/sample): Wiener step, radians RMS per sample.
  Chain noise (dB): each whitened chain's extra noise; None for none.
  DC offset (dB): DC power over the noise, on each chain.
  Interferer (dB): a noise jammer's mean power over the noise.
  Interferer angle (deg): the jammer's azimuth from broadside.
  Tone (dB): a steady tone's power over the noise.
  Tone frequency (cycles/sample): of the steady tone.
  Noise bandwidth (share): share of the band that the noise fills.
  I/Q image (dB): I/Q imbalance: the image over the signal.
  Clipping (dB): I and Q clip so far over the signal's RMS.
  Chain delays (samples): one for each chain.
  Chain CFOs (cycles/sample): cycles per sample added to the CFO, one for each chain.
  Radio: typical sets several mild impairments.
  TX error floor (dB): the transmitter's error floor, over its signal.
  Element gain error (dB): RMS error of each antenna's gain.
  Element phase error (deg): RMS error of each antenna's phase.
  Sweep (frames): frames in each sweep of the beams; 0 for none.
  Codebook: a sweep's beams; random ones have phase_bits.
  Coherent: a sweep's frames keep their phase; else each gets a new one.
  Sweep gap (samples): further silent samples before each sweep.
  Dwell (frames): frames after each sweep, on the steered beams.
  Buffer (samples): to ask for on each stream; 0 is up to 524,288, for throughput. On a slow live
      stream, 8192 keeps the controls and plots prompt.
  Motion deg: by which a cluster turns in a frame, at most.
  Doppler: of a ray along the array, in cycles per frame.
  Blockage: frames in which the strongest cluster is blocked.
  Blockage period: frames; each such run ends with those.
  Blockage db: the loss of a blocked cluster.
file_format: 1
