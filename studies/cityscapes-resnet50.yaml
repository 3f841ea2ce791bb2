# Cityscapes with ResNet-50 and DeepLabV3+ heads, tuned as in Kirchdorfer et al. (2024).
name: cityscapes-resnet50
problem:
  kind: cityscapes
  root: data/cityscapes
  model: resnet50
  baseline_model: segnet
  batch_size: 8
  schedule: {every: 100, factor: 0.5}
epochs: 600
methods: [ew, rlw, dwa, gls, imtl-l, uw, uw-o, uw-so, scalarization]
final_seeds: 5
baseline: train  # Or reuse a finished search: {from: runs/cityscapes-segnet}
baseline_seeds: 5
search:
  lr: [1e-3, 5e-4, 1e-4, 5e-5, 1e-5]
  weight_decay: {start: 1e-5, grid: [0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2]}
  temperature: {grid: [5, 10, 15, 20, 25, 30, 35, 40, 45, 50], refine_step: 2}
  scalarization: {step: 0.1, refine_step: 0.02}
  prune: {at: 0.25, keep: 2, methods: [uw-so]}
  given:  # The paper's winners. `--set search.strategy=given` runs them with no search.
    single-task/segmentation: {lr: 5e-4, weight_decay: 1e-4}
    single-task/depth: {lr: 5e-4, weight_decay: 1e-5}
    ew: {lr: 1e-3, weight_decay: 0}
    rlw: {lr: 5e-4, weight_decay: 0}
    dwa: {lr: 5e-4, weight_decay: 0}
    gls: {lr: 1e-3, weight_decay: 1e-6}
    imtl-l: {lr: 5e-4, weight_decay: 0}
    uw: {lr: 1e-3, weight_decay: 0}
    uw-so: {lr: 5e-4, weight_decay: 0, temperature: 28}
    scalarization: {lr: 1e-3, weight_decay: 0, weights: {segmentation: 0.02, depth: 0.98}}
