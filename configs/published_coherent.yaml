# Five coherent sources on eight sensors, against a stored log of ShlezingerLab/SubspaceNet (GitHub).
# Its "SNR 10" is 20 dB. Their network was trained on sources that are all in phase.
title: Coherent sources, against published points
trials: 2000
array: {M: 8}
sources: {K: 5, range: [-90, 90], min_separation: 15, correlation: 1}
snapshots: 100
snr_db: 20
methods: [music, root-music, {name: esprit, fit: ls}, sparse-ml]
score: {measure: rmspe, unit: rad}
reference:
  - {label: Published, method: music, values: 0.368}
  - {label: Published, method: root-music, values: 0.369}
  - {label: Published, method: esprit, values: 0.360}
  - {label: Their network, values: 0.028}
