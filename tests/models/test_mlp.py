import torch

from mtl_search.models.mlp import SharedMLP


def test_any_text_can_name_a_task():
    widths = {"a.b": 1, "training": 3, "": 2}
    outputs = SharedMLP(4, widths, [5], 0.0)(torch.ones(7, 4))
    assert {task: output.shape for task, output in outputs.items()} == {t: (7, w) for t, w in widths.items()}


def test_the_hidden_layers_are_shared():
    network = SharedMLP(4, {"a": 1, "b": 3}, [6, 5], 0.0)
    assert sum(each.numel() for each in network.parameters()) == 5 * 6 + 7 * 5 + 6 * (1 + 3)


def test_dropout_acts_in_training_only():
    torch.manual_seed(0)
    network, inputs = SharedMLP(4, {"a": 1}, [64], 0.5), torch.ones(2, 4)
    assert not torch.equal(network(inputs)["a"], network(inputs)["a"])
    network.eval()
    assert torch.equal(network(inputs)["a"], network(inputs)["a"])
