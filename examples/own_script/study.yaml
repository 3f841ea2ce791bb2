# Run with: mtl-search run examples/own_script/study.yaml
# train.py is plain.py with a few changed lines. It needs Hydra: pip install hydra-core
name: own-script
problem:
  command: python train.py hidden={hidden}
  options: {hidden: 16}
  metrics: {price: {mse: min}, days: {mse: min}}
epochs: 6
methods: [ew, uw, uw-so]
final_seeds: 3
search:
  lr: [0.1, 0.03]
  weight_decay: 1e-2
  lines: {hidden: [16, 64]}
