# NYUv2 with SegNet, tuned as in Kirchdorfer et al. (2024).
name: nyuv2-segnet
problem:
  kind: nyuv2
  root: data/nyuv2
  model: segnet
  batch_size: 2
  schedule: {every: 100, factor: 0.5}
epochs: 400
methods: [ew, rlw, dwa, gls, imtl-l, uw, uw-o, uw-so, scalarization]
final_seeds: 5
baseline: train
baseline_seeds: 5
search:
  lr: [1e-3, 5e-4, 1e-4, 5e-5, 1e-5]
  weight_decay: {start: 1e-5, grid: [0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2]}
  temperature: {grid: [5, 10, 15, 20, 25, 30, 35, 40, 45, 50], refine_step: 1}
  scalarization: {step: 0.1, refine_step: null}
  prune: {at: 0.25, keep: 2, methods: [uw-so]}
  given:  # The paper's winners. `--set search.strategy=given` runs them with no search.
    # The paper prints two single-task learning rates for the three tasks, and not which task has which.
    single-task: {lr: 1e-4, weight_decay: 1e-5}
    single-task/segmentation: {lr: 5e-5, weight_decay: 1e-5}
    ew: {lr: 5e-5, weight_decay: 1e-3}
    rlw: {lr: 5e-5, weight_decay: 1e-4}
    dwa: {lr: 5e-5, weight_decay: 1e-3}
    gls: {lr: 1e-4, weight_decay: 1e-4}
    imtl-l: {lr: 5e-5, weight_decay: 1e-3}
    uw: {lr: 5e-5, weight_decay: 1e-3}
    uw-so: {lr: 5e-5, weight_decay: 1e-4, temperature: 3}
    scalarization: {lr: 5e-5, weight_decay: 1e-4, weights: {segmentation: 0.8, depth: 0.1, normal: 0.1}}
