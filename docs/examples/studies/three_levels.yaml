# Data of "1.5 bits": I and Q each keep one of three levels. They are set against one bit and two.
array: {type: coprime, pair: [2, 5]}
sources: {doas: [-20, 5, 30]}
snapshots: 200
snr_db: 10
sweep:
  case:
    1 bit: {quantizer.bits: 1}
    1.5 bits: {simulator: {function: "three_levels.py:simulate", threshold: 0.6}}
    2 bits: {quantizer.bits: 2}
methods: [sparse-ml, {name: coarray-music, refine: true}]
