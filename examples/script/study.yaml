name: script
problem:
  command: >
    python train.py --lr {lr} --wd {weight_decay} --price-weight {weight_price} --days-weight {weight_days}
    --seed {seed} --epochs {epochs} --log {log} --out {checkpoint}
  metrics: {price: {mse: min}, days: {mse: min}}
epochs: 24
methods: [ew, scalarization]   # the script has fixed weights, and no other method
final_seeds: 3
search:
  lr: [1.5, 0.5, 0.15]
  widen: true
  weight_decay: {start: 1e-3, grid: [0, 1e-3, 1e-1]}
  scalarization: {step: 0.25}
