# The standard suite of `offgrid compare`, version 2: the fifteen cases of version 1, with the same trials, and seven more.
# A published version never changes. Every trial draws its angles, so that nothing can be tuned to them.
title: The standard suite, version 2
trials: 200
array: {M: 8}
sources: {K: 2, range: [-60, 60], min_separation: 20}
snapshots: 100
snr_db: 10
grid: {N: 360}
sweep:
  case:
    easy: {}
    threshold: {snr_db: -8}
    close: {sources: {doas: [-2, 2], jitter: 0.25, shift: 30}}
    weak beside strong: {sources: {doas: [-6, 6], jitter: 2, shift: 40, powers_db: [0, -20]}, snr_db: 20}
    correlated: {sources.correlation: 0.9, sources.correlation_phase_deg: 60}
    coherent: {sources.correlation: 1, sources.correlation_phase_deg: 60}
    few snapshots: {snapshots: 5}
    one snapshot: {array.M: 16, snapshots: 1, snr_db: 15, sources.waveform: constant-modulus}
    endfire: {sources: {doas: [20, 76], jitter: 4}}
    many sources: {sources.K: 6, sources.min_separation: 15}
    more sources than sensors:
      {array: {type: nested, levels: [3, 3]}, sources.K: 8, sources.min_separation: 12, snapshots: 500,
       methods.music.coarray: true, methods.root-music.coarray: true}
    large array: {array.M: 64, sources.K: 6, sources.min_separation: 4, snr_db: -5}
    circle: {array: {type: uca, M: 9}, sources.range: [0, 360], sources.K: 3, sources.min_separation: 30}
    calibration errors: {impairments: {gain_std: 0.05, phase_std_deg: 5}}
    coloured noise: {noise.correlation: 0.7, snr_db: 0}
    below threshold: {snr_db: -12}
    weak with calibration errors:
      {sources: {doas: [-6, 6], jitter: 2, shift: 40, powers_db: [0, -20]}, snr_db: 20,
       impairments: {gain_std: 0.05, phase_std_deg: 5}}
    unequal noise: {noise.powers: [10, 2, 0.5, 8, 0.2, 1, 20, 0.3], snr_db: 0}
    impulsive noise: {noise: {distribution: student-t, dof: 3}, snr_db: 0}
    coupling: {impairments: {coupling: 0.2, coupling_phase_deg: 60}}
    one bit: {quantizer: {bits: 1}, sources: {doas: [-4, 4], jitter: 0.25, shift: 30}, snr_db: 5}
    coupling and coloured noise: {impairments: {coupling: 0.2, coupling_phase_deg: 60}, noise.correlation: 0.7, snr_db: 0}
methods:
  - sparse-ml
  - wsf
  - nomp
  - spa
  - {name: active-set, weighted: auto, readout: fit}
  - {name: music, refine: true}
  - root-music
