# The paper's figures 1 and 2: spectra of ASPG-L2 and ASPG-L1.
title: Spectra of the two smoothed penalties
seed: 1
trials: 1
array: {type: ula, M: 8, spacing: 0.5}
sources: {doas: [13.2220, 28.6022]}
snapshots: 100
grid: {N: 360, r: 0.25}
sweep:
  snr_db: [0, 4]
record: {spectra: 1}
methods: [aspg-l2, aspg-l1]
