# A metasurface that takes an imperfect two-dimensional Fourier transform, scored in electrical angles.
array:
  type: ura
  shape: [4, 4]
  response: {function: "metasurface.py:response", error: 0.05}
sources: {K: 1, range: [0, 360], elevation_range: [30, 80]}
snapshots: 16
score: {function: "metasurface.py:electrical_error"}
sweep: {snr_db: [0, 20]}
methods: [sparse-ml, bartlett]
