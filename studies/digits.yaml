# A whole search, with the paper's nine methods, on pairs of overlaid handwritten digits.
# The tasks are the class of each digit and the image of the left one. It needs no download.
name: digits
problem: {kind: digits, pairs: 3072}
epochs: 16
methods: [ew, rlw, dwa, gls, imtl-l, uw, uw-o, uw-so, scalarization]
final_seeds: 3
search:
  strategy: fast
  lr: [3e-2, 1e-2, 3e-3]
  weight_decay: {start: 1e-4, grid: [0, 1e-4, 1e-3]}
  # The reconstruction's loss is small, so scalarization needs weights near the grid's corner.
  scalarization: {step: 0.2, refine_step: 0.05}
