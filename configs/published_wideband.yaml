# Five wideband methods on 24 microphones, against the stored results of LCAV/FRIDA (GitHub; Pan and others 2017).
# Their floor near 1.3° is unexplained, so compare the thresholds.
title: Wideband methods, against published points
trials: 200
array: # eight on each side of a triangle, at ±4, 20, 60 and 100 mm from its middle
  positions: [
    [-0.0866, -0.1], [-0.0866, -0.06], [-0.0866, -0.02], [-0.0866, -0.004],
    [-0.0866, 0.004], [-0.0866, 0.02], [-0.0866, 0.06], [-0.0866, 0.1],
    [0.1299, -0.025], [0.09526, -0.045], [0.06062, -0.065], [0.04676, -0.073],
    [0.03984, -0.077], [0.02598, -0.085], [-0.00866, -0.105], [-0.0433, -0.125],
    [-0.0433, 0.125], [-0.00866, 0.105], [0.02598, 0.085], [0.03984, 0.077],
    [0.04676, 0.073], [0.06062, 0.065], [0.09526, 0.045], [0.1299, 0.025]]
wideband: {band: [100, 5000], rate: 16000, frame: 256, speed: 343}
sources: {K: 1, range: [0, 360]}
snapshots: 256
grid: {N: 720}
sweep:
  snr_db: [-28, -26, -24, -22, -20, -18, -15, -10]
methods:
  - {name: music, band: [2500, 4500], bins: 20, combine: plain}
  - {name: srp-phat, band: [2500, 4500], bins: 20}
  - {name: cssm, band: [2500, 4500], bins: 10}
  - {name: waves, band: [3000, 4000], bins: 10}
  - {name: tops, band: [100, 5000], bins: 60}
score: {measure: mae}
reference:
  - {label: "MUSIC, published", method: music, at: &snrs {snr_db: [-24, -22, -20, -15, -10]}, values: [49.6, 18.3, 2.2, 1.47, 1.33]}
  - {label: "SRP-PHAT, published", method: srp-phat, at: *snrs, values: [75.1, 62.2, 27.9, 1.98, 1.69]}
  - {label: "CSSM, published", method: cssm, at: *snrs, values: [86.2, 84.7, 77.0, 28.3, 12.4]}
  - {label: "WAVES, published", method: waves, at: *snrs, values: [87.5, 81.3, 62.8, 11.6, 6.62]}
  - {label: "TOPS, published", method: tops, at: *snrs, values: [89.4, 83.9, 69.6, 4.94, 1.97]}
