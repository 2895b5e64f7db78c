title: A run of format version 3
seed: 1
trials: 4
array: {type: ula, M: 6, spacing: 0.5}
sources:
  doas: [-20.0, 25.0]
  min_separation: 0.0
  jitter: 0.0
  shift: 0.0
  correlation: 0.0
  correlation_phase_deg: 0.0
  waveform: gaussian
bounds: auto
snapshots: 50
sampling: snapshots
snr_db: -2.5
grid:
  N: 36
  r: 2.5
  span: [-90.0, 90.0]
  allow_ambiguous: false
impairments: {gain_std: 0.0, phase_std_deg: 0.0, position_std: 0.0, coupling: 0.0, coupling_phase_deg: 0.0,
  fixed: false}
noise: {correlation: 0.0, distribution: gaussian}
record: {spectra: 1, traces: 1}
outlier_deg: 5.0
sweep:
  snr_db: [-2.5, 10]
methods:
- {name: music, label: music, count: known, smooth: null, forward_backward: false, coarray: false, band: null,
  bins: null, refine: false, combine: evidence}
- {name: aspg-l1, label: aspg-l1, count: known, smooth: null, forward_backward: false, coarray: false,
  band: null, bins: null, noise_power: null, weighted: false, readout: mass, max_iter: 12, tol: 0.0001,
  eta: null, mu: 1.0e-08, gamma: 0.5, step: 1.0}
- {name: root-music, label: =counted, count: mdl, smooth: null, forward_backward: false, coarray: false,
  band: null, bins: null}
