# Run with: mtl-search run examples/own_loop/study.yaml
# train.py is plain.py with a few changed lines.
name: own-loop
problem:
  function: train.py:train
  metrics: {glucose: {mae: min}, progression: {mae: min}}
epochs: 8
methods: [ew, uw, uw-so]
final_seeds: 3
search:
  lr: [3e-2, 1e-2, 3e-3]
  weight_decay: 1e-2
