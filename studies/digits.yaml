# The paper's whole search, with all nine methods, on pairs of overlaid handwritten digits.
# The tasks are the class of each digit and the image of the left one. It needs no download.
name: digits
problem: {kind: digits, pairs: 3072}
epochs: 16
methods: [ew, rlw, dwa, gls, imtl-l, uw, uw-o, uw-so, scalarization]
final_seeds: 3
search:
  strategy: paper
  lr: [3e-2, 1e-2, 3e-3]
  weight_decay: {start: 1e-4, grid: [1e-5, 1e-4, 1e-3]}
  # UW-SO weights by softmax(1 / loss / T), and the reconstruction's 1 / loss is about 30.
  temperature: {grid: [4, 8, 12, 16, 24, 32], refine_step: 2}
  # That loss is small, so scalarization needs weights near the grid's corner. The cut pays for them.
  scalarization: {step: 0.2, refine_step: 0.05}
  prune: {at: 0.25, keep: 2, methods: [uw-so, scalarization]}
