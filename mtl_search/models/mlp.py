"""A multilayer perceptron with one head for each task."""

from collections.abc import Mapping, Sequence

from torch import Tensor, nn


class SharedMLP(nn.Module):
    """Hidden layers with ReLU and dropout that all tasks share, then one linear head for each task.

    `outputs` maps each task to its head's width. Heads are stored by position, as a name can be any text.
    """

    def __init__(
        self, inputs: int, outputs: Mapping[str, int], hidden: Sequence[int], dropout: float
    ) -> None:
        super().__init__()
        widths = [inputs, *hidden]
        self.tasks = tuple(outputs)
        self.dropout = dropout
        self.layers = nn.ModuleList(map(nn.Linear, widths, hidden))
        self.heads = nn.ModuleList(nn.Linear(widths[-1], width) for width in outputs.values())

    def forward(self, inputs: Tensor) -> dict[str, Tensor]:
        features = inputs.flatten(1)
        for layer in self.layers:
            features = layer(features).relu_()
            if self.dropout:
                features = nn.functional.dropout(features, self.dropout, self.training)
        return {task: head(features) for task, head in zip(self.tasks, self.heads, strict=True)}
