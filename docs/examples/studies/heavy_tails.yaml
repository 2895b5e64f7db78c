# Noise with heavy tails, scored by a capped RMSE.
array: {M: 20}
sources: {doas: [-3, 2, 75]}
snapshots: 25
snr_db: 15
sweep:
  case:
    Gaussian: {}
    Student: {noise: {distribution: student-t, dof: 2.1}}
    contaminated: {noise: {distribution: contaminated, share: 0.05, scale: 10}}
score: {measure: rmse, cap_deg: 10}
methods: [sparse-ml, sbl, root-music]
