# Run with: mtl-search run examples/lightning_loop/study.yaml
# It needs Lightning: pip install lightning
name: diabetes
problem:
  trainer: loop.py:LightningLoop
  metrics: {progression: {abs_err: min}, glucose: {abs_err: min}}
  options: {hidden: 32}        # keyword arguments of LightningLoop
epochs: 8
methods: [ew, dwa, uw-so]
final_seeds: 3
search:
  lr: [3e-2, 1e-2, 3e-3]
  weight_decay: {start: 1e-5, grid: [1e-5, 1e-2]}
  temperature: {grid: [0.25, 0.5, 1, 2], refine_step: null}
