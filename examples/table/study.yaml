# Run with: mtl-search run examples/table/study.yaml
# flats.csv is synthetic: make_table.py draws it from formulas. It has text columns and gaps, also in targets.
name: flats
problem:
  kind: table
  path: flats.csv
  targets: {rent: regression, heating_kwh: regression, energy_class: classification}
  split: {group: building}     # the flats of one building stay in one split
  hidden: [64, 64]
epochs: 20
methods: [ew, uw-so]
final_seeds: 3
search:
  lr: [3e-2, 1e-2, 3e-3]
  weight_decay: {start: 1e-5, grid: [1e-5, 1e-3]}
  temperature: {grid: [3, 10, 30, 100], refine_step: null}
  lines: {dropout: [0, 0.1]}
