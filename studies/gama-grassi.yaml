# Tables 2 and 3 of Gama and Grassi (arXiv 2505.10347): Multi-MNIST's left class and right image, at their settings.
# It takes about eight hours of one CPU core. `--set search.strategy=fast` searches their grids instead.
name: gama-grassi
problem:
  kind: multimnist-mixed
  root: data/mnist  # Downloaded if it holds no IDX files.
  dropout: 0
  schedule: {every: 1, factor: 0.95}
epochs: 100
methods:
  - ew
  - scalarization
  - famo
  - rlw
  - si
  - {name: cagrad, options: {rescale: 1}}
  - {name: nash-mtl, options: {weigh_heads: true}}
  - pcgrad
final_seeds: 3
baseline_seeds: 10  # As theirs. The image's reference varies by 5% between seeds.
search:
  strategy: given
  lr: [5e-4, 7.5e-4, 1e-3, 2.5e-3, 5e-3, 1e-2, 7.5e-2]
  weight_decay: 0
  lines: {dropout: [0, 0.1, 0.2, 0.3, 0.4, 0.5]}
  given:
    single-task/class: {lr: 2.5e-3, weight_decay: 0, dropout: 0.5}
    single-task/image: {lr: 2.5e-3, weight_decay: 0}
    ew: {lr: 1e-3, weight_decay: 0}
    scalarization: {lr: 1e-3, weight_decay: 0, weights: {class: 0.1, image: 0.9}}
    famo: {lr: 2.5e-3, weight_decay: 0, gamma: 1e-4}
    rlw: {lr: 1e-3, weight_decay: 0}
    si: {lr: 1e-3, weight_decay: 0}
    cagrad: {lr: 1e-3, weight_decay: 0, c: 0.8}
    nash-mtl: {lr: 1e-3, weight_decay: 0}
    pcgrad: {lr: 1e-3, weight_decay: 0}
