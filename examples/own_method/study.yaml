name: own-method
problem: {kind: digits, pairs: 2048}
epochs: 12
methods:
  - ew
  - gls
  - {name: cagrad, grid: {c: [0.4]}}
  - {name: softened, class: softened.py:Softened, grid: {power: [0.25, 0.5, 1, 2]}, options: {smoothing: 0.9}}
final_seeds: 3
search:
  widen: true
  lr: [3e-2, 1e-2, 3e-3]
  weight_decay: 1e-4
