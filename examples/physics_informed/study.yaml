# Run with: mtl-search run examples/physics_informed/study.yaml
name: spring
problem:
  factory: problem.py:build
  steps_per_epoch: 100         # one batch holds all the measurements
epochs: 8
methods: [ew, uw]
final_seeds: 3
search:
  lr: [3e-1, 1e-2, 3e-4]
  weight_decay: 0
