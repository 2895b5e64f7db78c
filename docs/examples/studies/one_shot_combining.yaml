# One snapshot through an analog combiner, from a nearby user with an echo. Only the angle is estimated.
array:
  M: 64
  response: {function: "one_shot_combining.py:response", chains: 16}
sources: {K: 1, range: [-60, 60]}
snapshots: 1
snr_db: 20
simulator: {function: "one_shot_combining.py:simulate", chains: 16, echo: 0.1}
sweep: {simulator.distance: [500, 5000]}
methods: [sparse-ml, omp]
