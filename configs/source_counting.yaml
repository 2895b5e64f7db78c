# How often AIC, MDL and SORTE count three sources right.
title: Counting the sources
trials: 500
array: {type: ula, M: 10}
sources: {doas: [-25.3, 4.1, 18.7]}
snapshots: 100
sweep:
  snr_db: {from: -16, to: 4, step: 2}
methods:
  - {name: root-music, label: AIC, count: aic}
  - {name: root-music, label: MDL, count: mdl}
  - {name: root-music, label: SORTE, count: sorte}
