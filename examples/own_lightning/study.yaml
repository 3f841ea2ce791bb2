# Run with: mtl-search run examples/own_lightning/study.yaml
# train.py is plain.py with a few changed lines. It needs Lightning: pip install lightning
name: own-lightning
problem:
  function: train.py:train
  metrics: {height: {mse: min}, width: {mse: min}}
epochs: 6
methods: [ew, uw, uw-so]
final_seeds: 3
search:
  lr: [3e-2, 1e-2]
  weight_decay: 1e-2
