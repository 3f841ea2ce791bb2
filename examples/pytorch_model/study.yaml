# Run with: mtl-search run examples/pytorch_model/study.yaml
# It needs torchmetrics: pip install torchmetrics
name: half-digits
problem:
  factory: problem.py:build
  options: {dropout: 0.0}      # keyword arguments of build
epochs: 12
methods: [ew, uw-so]
final_seeds: 3
search:
  lr: [3e-2, 1e-2, 3e-3]
  weight_decay: {start: 1e-5, grid: [0, 1e-5, 1e-4]}
  temperature: {grid: [2, 4, 8, 16, 32], refine_step: null}
  lines: {dropout: [0.0, 0.1]}
