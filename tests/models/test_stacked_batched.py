"""The batched layers and losses give what each node's own module would, without vmap."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional

import torchgt

NODES = 3


@pytest.fixture
def no_vmap(monkeypatch):
    monkeypatch.setattr(torch.func, "vmap", lambda *args, **kwargs: pytest.fail("vmap was used"))


def stack(module):
    models = torchgt.StackedModule(module.double(), NODES)
    for param in models.parameters():
        nn.init.normal_(param)
    copies = [copy.deepcopy(module) for _ in range(NODES)]
    for node, each in enumerate(copies):
        each.load_state_dict({name: value[node] for name, value in models.state_dict().items()})
    return models, copies


def mlp():
    inner = nn.Sequential(nn.Linear(5, 5, bias=False), nn.GELU())
    return nn.Sequential(nn.Flatten(), nn.Linear(6, 5), nn.ReLU(inplace=True), inner, inner, nn.Linear(5, 2))


@pytest.mark.parametrize(
    ("module", "shape"),
    [(nn.Linear(4, 2), (4,)), (nn.Linear(4, 1), (5, 4)), (nn.Linear(4, 2), (2, 5, 4)), (mlp(), (7, 2, 3))],
)
def test_outputs_and_gradients_are_each_nodes_own(module, shape, no_vmap):
    models, copies = stack(module)
    x = torch.randn(NODES, *shape, dtype=torch.float64)
    outputs = models(x)
    outputs.square().sum().backward()
    for node, each in enumerate(copies):
        torch.testing.assert_close(outputs[node], each(x[node]), rtol=1e-12, atol=1e-12)
        each(x[node]).square().sum().backward()
        for stacked, own in zip(models.parameters(), each.parameters(), strict=True):
            torch.testing.assert_close(stacked.grad[node], own.grad, rtol=1e-12, atol=1e-12)


def test_hooks_and_subclasses_still_see_one_node():
    class Doubled(nn.Linear):
        def forward(self, x):
            return 2 * super().forward(x)

    hooked = nn.Linear(4, 2)
    hooked.register_forward_hook(lambda module, args, output: output - output.mean(dim=0))
    x = torch.randn(NODES, 5, 4, dtype=torch.float64)
    for module in (hooked, nn.Sequential(Doubled(4, 2)), nn.Sequential(nn.Linear(4, 2), nn.Softmax(dim=1))):
        models, copies = stack(module)
        torch.testing.assert_close(models(x), torch.stack([m(xi) for m, xi in zip(copies, x, strict=True)]))


def labels():
    return torch.tensor([[0, 1, 2, 3], [1, -100, -100, 0], [2, 2, 2, -100]])


def check_loss(loss_fn, targets):
    outputs = torch.randn(NODES, 4, 4, dtype=torch.float64)
    expected = sum(loss_fn(outputs[node], targets[node]) for node in range(NODES))
    actual = torchgt.StackedModule(nn.Identity(), NODES).loss(loss_fn, outputs, targets)
    torch.testing.assert_close(actual, expected, rtol=1e-13, atol=0)


def test_stock_losses_are_summed_over_nodes(no_vmap):
    for loss_fn in (
        functional.mse_loss,
        functional.binary_cross_entropy_with_logits,
        nn.HuberLoss(delta=0.3),
    ):
        check_loss(loss_fn, torch.rand(NODES, 4, 4, dtype=torch.float64))
    for loss_fn in (functional.cross_entropy, nn.CrossEntropyLoss(label_smoothing=0.1)):
        check_loss(loss_fn, labels())


def test_losses_with_weights_or_another_reduction_are_not_mistaken_for_them():
    check_loss(nn.MSELoss(reduction="sum"), torch.rand(NODES, 4, 4, dtype=torch.float64))
    check_loss(nn.CrossEntropyLoss(torch.tensor([1.0, 2.0, 3.0, 9.0]).double()), labels())
    check_loss(functional.cross_entropy, torch.rand(NODES, 4, 4, dtype=torch.float64))
