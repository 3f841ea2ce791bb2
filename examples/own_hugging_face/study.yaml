# Run with: mtl-search run examples/own_hugging_face/study.yaml
# train.py is plain.py with a few changed lines. It needs: pip install transformers accelerate
name: own-hugging-face
problem:
  function: train.py:train
  metrics: {topic: {accuracy: max}, tone: {accuracy: max}}
epochs: 4
methods: [ew, uw, uw-so]
final_seeds: 3
search:
  lr: [1e-2, 3e-3]
  weight_decay: 1e-2
