# Run with: mtl-search run examples/recommender/study.yaml
# It needs torchmetrics: pip install torchmetrics
name: shop
problem:
  factory: problem.py:build
  steps_per_epoch: 25          # the stream has no end
  clip_grad_norm: 1.0
epochs: 8
methods: [ew, uw]
final_seeds: 3
search:
  lr: [1, 5e-2, 2e-3]
  weight_decay: 1e-5
