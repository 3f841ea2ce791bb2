# NYUv2 with SegNet-MTAN under the fixed protocol, as in Kirchdorfer et al. (2024).
# There is no validation split, so the temperature and the task weights are chosen on test data.
name: nyuv2-mtan
problem:
  kind: nyuv2
  root: data/nyuv2
  model: mtan
  baseline_model: segnet
  val_fraction: 0
  batch_size: 2
  schedule: {every: 100, factor: 0.5}
epochs: 200
protocol: fixed
average_last: 10
methods: [ew, rlw, dwa, gls, imtl-l, uw, uw-so, scalarization]
final_seeds: 3
baseline: train
baseline_seeds: 3
search:
  lr: [1e-4]
  weight_decay: {start: 0, grid: [0]}
  temperature: {grid: [5, 10, 15, 20, 25, 30, 35, 40, 45, 50], refine_step: 1}
  scalarization: {step: 0.1, refine_step: null}
  prune: {at: 0.25, keep: 2, methods: [uw-so]}
  given:  # The paper's winners. `--set search.strategy=given` runs them with no search.
    single-task: {lr: 1e-4, weight_decay: 0}
    ew: {lr: 1e-4, weight_decay: 0}
    rlw: {lr: 1e-4, weight_decay: 0}
    dwa: {lr: 1e-4, weight_decay: 0}
    gls: {lr: 1e-4, weight_decay: 0}
    imtl-l: {lr: 1e-4, weight_decay: 0}
    uw: {lr: 1e-4, weight_decay: 0}
    uw-so: {lr: 1e-4, weight_decay: 0, temperature: 2}
    scalarization: {lr: 1e-4, weight_decay: 0, weights: {segmentation: 0.8, depth: 0.1, normal: 0.1}}
