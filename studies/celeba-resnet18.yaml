# CelebA with ResNet-18, tuned as in Kirchdorfer et al. (2024), who leave out GLS and scalarization.
name: celeba-resnet18
problem:
  kind: celeba
  root: data/celeba
  batch_size: 256
  schedule: {every: 30, factor: 0.5}
epochs: 100
methods: [ew, rlw, dwa, imtl-l, uw, uw-o, uw-so]
final_seeds: 5
baseline: train
search:
  lr: [5e-2, 1e-2, 5e-3, 1e-3, 5e-4, 1e-4]
  weight_decay: {start: 1e-4, grid: [0, 1e-5, 1e-4, 1e-3]}
  temperature:
    grid: [5, 10, 15, 20, 25, 30, 35, 40, 45, 50, 55, 60, 65, 70, 75, 80, 85, 90, 95, 100, 105, 110, 115, 120]
    refine_step: 1
  prune: {at: 0.25, keep: 2, methods: [uw-so]}
  given:  # The paper's winners. `--set search.strategy=given` runs them with no search.
    single-task: {lr: 5e-4, weight_decay: 1e-4}
    ew: {lr: 1e-2, weight_decay: 1e-4}
    rlw: {lr: 1e-3, weight_decay: 1e-4}
    dwa: {lr: 1e-2, weight_decay: 1e-4}
    imtl-l: {lr: 1e-3, weight_decay: 0}
    uw: {lr: 5e-4, weight_decay: 1e-3}
    uw-so: {lr: 5e-4, weight_decay: 1e-4, temperature: 100}
