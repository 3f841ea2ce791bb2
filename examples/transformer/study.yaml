# Run with: mtl-search run examples/transformer/study.yaml
# It needs: pip install transformers torchmetrics
name: reviews
problem:
  factory: problem.py:build
  batch_size: 16
  accumulate: 2
  clip_grad_norm: 1.0
  steps_per_epoch: 10          # a pass over the 1280 reviews is 40 steps of 32
epochs: 12                     # so this is three passes, validated twelve times
methods: [ew, uw]
final_seeds: 3
search:
  lr: [2e-1, 5e-3, 1e-4]
  weight_decay: 0.01
