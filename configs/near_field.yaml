# Where the plane-wave model breaks down. Two sources move from 30 to 10,000 wavelengths away from a line of 64 sensors.
# The line is D = 31.5 wavelengths long, so its far field is usually said to begin at 2 D², about 2,000 wavelengths.
# Root-MUSIC and ESPRIT assume plane waves. The other two methods search for distances too.
title: Where the plane-wave model breaks down
trials: 200
array: {M: 64}
sources: {doas: [-20, 35], jitter: 2}
snapshots: 100
snr_db: 10
record: {spectra: 1}
sweep:
  sources.distances: [30, 60, 120, 250, 500, 1000, 2000, 5000, 10000]
methods:
  - sparse-ml
  - {name: music, refine: true}
  - root-music
  - esprit
