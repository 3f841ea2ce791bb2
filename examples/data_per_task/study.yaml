# Run with: mtl-search run examples/data_per_task/study.yaml
# It needs torchmetrics: pip install torchmetrics
name: three-sources
problem:
  factory: problem.py:build
epochs: 8
methods: [ew, uw]
final_seeds: 3
search:
  lr: [3e-1, 2e-2, 1e-3]
  weight_decay: 1e-4
