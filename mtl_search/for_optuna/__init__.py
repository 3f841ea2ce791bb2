"""The paper's search as a sampler and a pruner, for a study that the user runs with Optuna itself."""
