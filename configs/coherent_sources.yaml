# From uncorrelated to coherent sources, with and without spatial smoothing.
title: Correlated and coherent sources
trials: 300
array: {type: ula, M: 10}
sources: {doas: [-8.3, 10.4], correlation_phase_deg: 60}
snapshots: 100
snr_db: 0
sweep:
  sources.correlation: [0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 1]
methods:
  - sparse-ml
  - {name: sparse-ml, label: "Sparse ML, uncorrelated model", model: uncorrelated}
  - root-music
  - {name: root-music, label: "Root-MUSIC, smoothed", smooth: 8, forward_backward: true}
  - l1-svd
