# The paper's fit as it is and weighted, with equal sources and with one 20 dB down.
title: Weighting the paper's fit
trials: 200
array: {type: ula, M: 8}
sources: {doas: [13.2220, 28.6022]}
snapshots: 100
sweep:
  snr_db: [-8, -4, 0, 5, 10, 15, 20, 25, 30]
  sources.powers_db: [[0, 0], [0, -20]]
methods:
  - {name: active-set, label: "Active set, as in the paper"}
  - {name: active-set, label: "Active set, weighted", weighted: true}
  - {name: aspg-l1, label: "ASPG-L1, weighted", weighted: true}
  - sparse-ml
