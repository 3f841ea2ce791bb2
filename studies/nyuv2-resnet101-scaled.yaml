# The scaled-loss experiment of Kirchdorfer et al. (2024): NYUv2 with ResNet-101 and DeepLab heads.
name: nyuv2-resnet101-scaled
problem:
  kind: nyuv2
  root: data/nyuv2
  model: resnet101
  baseline_model: segnet
  loss_scales: {segmentation: 10000, depth: 0.1, normal: 1}
  batch_size: 2
  schedule: {every: 100, factor: 0.5}
epochs: 400
methods: [gls, imtl-l, uw, uw-o]
final_seeds: 1
baseline: train  # Or reuse a finished search: {from: runs/nyuv2-segnet}
baseline_seeds: 5
search:
  lr: [1e-3, 5e-4, 1e-4, 5e-5, 1e-5]
  weight_decay: {start: 1e-5, grid: [0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2]}
  given:  # The paper's winners for unscaled losses. `--set search.strategy=given` runs them with no search.
    # The paper prints two single-task learning rates for the three tasks, and not which task has which.
    single-task: {lr: 1e-4, weight_decay: 1e-5}
    single-task/segmentation: {lr: 5e-5, weight_decay: 1e-5}
    gls: {lr: 5e-5, weight_decay: 1e-4}
    imtl-l: {lr: 5e-5, weight_decay: 1e-6}
    uw: {lr: 5e-5, weight_decay: 1e-6}
    uw-o: {lr: 5e-5, weight_decay: 1e-5}  # The paper prints none for UW-O: these are UW-SO's.
