lr: 0.03
weight_decay: 0.0
epochs: 6
hidden: 16
hydra: {output_subdir: null, run: {dir: .}, job_logging: {handlers: {file: {delay: true}}}}
