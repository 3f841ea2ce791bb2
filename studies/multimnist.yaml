# MultiMNIST with LeNet: all nine methods in about 20 minutes on one CPU core.
name: multimnist
problem:
  kind: multimnist
  root: data/mnist  # Downloaded if it holds no IDX files.
  train_size: 6400  # Remove the three sizes for one image to each digit.
  val_size: 1600
  test_size: 2000
  batch_size: 128
  schedule: {every: 3, factor: 0.5}
epochs: 8
methods: [ew, rlw, dwa, gls, imtl-l, uw, uw-o, uw-so, scalarization]
final_seeds: 3
baseline: train
baseline_seeds: 3
search:
  lr: [1e-3, 3e-3, 1e-2]
  weight_decay: {start: 1e-5, grid: [1e-5, 1e-3]}
  temperature: {grid: [1, 5, 25], refine_step: null}
  scalarization: {step: 0.25, refine_step: null}
  prune: {at: 0.25, keep: 1, methods: [uw-so, scalarization]}
