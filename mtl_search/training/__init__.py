"""The built-in PyTorch trainer, and what a factory gives it."""

from mtl_search.training.batches import Batch, BatchSource, TensorSource
from mtl_search.training.problem import Meter, Problem, Task

__all__ = ["Batch", "BatchSource", "Meter", "Problem", "Task", "TensorSource"]
