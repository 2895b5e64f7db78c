# The paper's figure 4: spectra of six methods.
title: Spectra of six methods
seed: 1
trials: 1
array: {type: ula, M: 8, spacing: 0.5}
sources: {doas: [13.2220, 28.6022]}
snapshots: 100
grid: {N: 360, r: 0.25}
sweep:
  snr_db: [0]
record: {spectra: 1}
methods: [music, mlfbf, aspg-l1, egt, sdco-ct, cadmm]
