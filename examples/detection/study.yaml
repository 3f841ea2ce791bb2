# Run with: mtl-search run examples/detection/study.yaml
# It needs: pip install torchmetrics pycocotools
name: shapes
problem:
  factory: problem.py:build
  clip_grad_norm: 10
epochs: 4
methods: [ew, uw]
final_seeds: 2
search:
  lr: [1e-1, 1e-2, 1e-3]
  weight_decay: 1e-5
