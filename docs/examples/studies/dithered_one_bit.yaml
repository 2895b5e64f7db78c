# One-bit data from a sparse array. The simulator adds the dither, and the built-in quantiser follows it.
array: {type: mra, M: 10}
sources: {doas: [-34, 18]}
snapshots: 200
snr_db: 15
simulator: {function: "dithered_one_bit.py:simulate"}
quantizer: {bits: 1}
sweep: {simulator.dither: [0, 1, 2]}
methods: [sparse-ml, {name: music, refine: true}]
