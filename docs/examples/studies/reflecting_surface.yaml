# One receiver behind a reflecting surface of 32 elements, whose 16 random codes are the channels.
# The access point at a known angle interferes, and is not scored.
array:
  M: 32
  response: {function: "reflecting_surface.py:response", codes: 16}
sources: {doas: [-25, 15, 30]}
snapshots: 10
simulator: {function: "reflecting_surface.py:simulate", access_point_deg: -9, amplitude: 3}
sweep: {snr_db: [5, 20]}
methods: [sparse-ml, omp, l1-svd]
