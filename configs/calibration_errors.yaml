# Phase errors and mutual coupling that the estimators are not told of.
title: Calibration errors
trials: 300
array: {type: ula, M: 8}
sources: {doas: [13.2220, 28.6022]}
snapshots: 100
snr_db: 10
impairments: {gain_std: 0.02, coupling_phase_deg: 60}
sweep:
  impairments.phase_std_deg: [0, 2, 5, 10, 15, 20]
  impairments.coupling: [0, 0.2]
methods: [sparse-ml, active-set, root-music, esprit]
