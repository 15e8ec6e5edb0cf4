"""A `StackedModule` computes what separate copies of its module would."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss

import torchgt

NODES, BATCH = 3, 5

may_loop = pytest.mark.filterwarnings("ignore:StackedModule runs its nodes in a loop")


class Branching(nn.Module):
    """Control flow that depends on the data, which `torch.func.vmap` cannot trace."""

    def __init__(self):
        super().__init__()
        self.layer, self.norm = nn.Linear(4, 2), nn.BatchNorm1d(4)

    def forward(self, inputs):
        outputs = self.layer(self.norm(inputs))
        return outputs if inputs.sum().item() > 0 else -2 * outputs


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.LSTM(4, 3, batch_first=True)

    def forward(self, inputs):
        return self.layer(inputs)[0][:, -1]


class TwoWay(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.randn(4))

    def forward(self, first, second, *, shift):
        return first * self.scale + shift, {"product": first * second}


def tied():
    model = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4))
    model[2].weight = model[0].weight
    return model


# Each has a way to build it and the shape of one sample.
MODULES = {
    "linear": (lambda: nn.Linear(4, 2), (4,)),
    "linear without bias, on sequences": (lambda: nn.Linear(4, 2, bias=False), (6, 4)),
    "mlp": (lambda: nn.Sequential(nn.Linear(4, 6), nn.ReLU(), nn.LayerNorm(6), nn.Linear(6, 2)), (4,)),
    "cnn with batch norm": (
        lambda: nn.Sequential(nn.Conv2d(2, 3, 3), nn.BatchNorm2d(3), nn.Flatten(), nn.Linear(12, 2)),
        (2, 4, 4),
    ),
    "tied weights": (tied, (4,)),
    "lstm": (Recurrent, (3, 4)),
    "branching": (Branching, (4,)),
}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def assert_close(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-12)


def stacked_and_separate(module):
    """Stack a module and move the nodes apart. Also return plain copies with the same values."""
    models = torchgt.StackedModule(module, NODES)
    with torch.no_grad():
        for parameter in models.parameters():
            parameter.add_(0.3 * torch.randn_like(parameter))
    copies = [copy.deepcopy(module) for _ in range(NODES)]
    for node, plain in enumerate(copies):
        plain.load_state_dict({name: tensor[node] for name, tensor in models.state_dict().items()})
    return models, copies


@pytest.mark.parametrize("name", MODULES)
def test_every_node_starts_as_a_copy_under_the_modules_own_names(name):
    module = MODULES[name][0]()
    models = torchgt.StackedModule(module, NODES)
    for listed in (nn.Module.named_parameters, nn.Module.named_buffers):
        ours, theirs = dict(listed(models)), dict(listed(module))
        assert list(ours) == list(theirs)
        assert_close(ours, {key: torch.stack([tensor] * NODES) for key, tensor in theirs.items()})


@may_loop
@pytest.mark.parametrize("name", MODULES)
def test_outputs_gradients_and_buffers_are_those_of_separate_copies(name):
    build, shape = MODULES[name]
    models, copies = stacked_and_separate(build().double())
    for training in (True, True, False):
        inputs = torch.randn(NODES, BATCH, *shape, dtype=torch.float64)
        outputs = models.train(training)(inputs)
        expected = torch.stack([plain.train(training)(x) for plain, x in zip(copies, inputs, strict=True)])
        assert_close(outputs, expected)
        direction = torch.randn_like(expected)
        outputs.backward(direction)
        expected.backward(direction)
        for key, parameter in models.named_parameters():
            assert_close(parameter.grad, torch.stack([plain.get_parameter(key).grad for plain in copies]))
        for key, buffer in models.named_buffers():
            assert_close(buffer, torch.stack([plain.get_buffer(key) for plain in copies]))


@may_loop
@pytest.mark.parametrize(
    "loss_fn",
    [
        cross_entropy,
        nn.CrossEntropyLoss(reduction="sum"),
        nn.CrossEntropyLoss(ignore_index=0),
        nn.CrossEntropyLoss(weight=torch.tensor([0.2, 3.0], dtype=torch.float64)),
        lambda outputs, targets: outputs[targets == 1].square().mean(),
    ],
    ids=["mean", "sum", "ignored class", "weighted", "data-dependent shape"],
)
def test_the_loss_is_the_sum_of_each_nodes_own(loss_fn):
    models, copies = stacked_and_separate(nn.Linear(4, 2).double())
    inputs = torch.randn(NODES, BATCH, 4, dtype=torch.float64)
    targets = torch.tensor([[0, 0, 0, 0, 1], [1, 1, 1, 1, 1], [0, 1, 0, 1, 1]])
    loss = models.loss(loss_fn, models(inputs), targets)
    expected = sum(loss_fn(plain(x), y) for plain, x, y in zip(copies, inputs, targets, strict=True))
    assert_close(loss, expected)
    loss.backward()
    expected.backward()
    assert_close(models.get_parameter("weight").grad, torch.stack([plain.weight.grad for plain in copies]))


@pytest.mark.parametrize(("name", "loops"), [("cnn with batch norm", False), ("branching", True)])
def test_falling_back_on_a_loop_is_announced_once(name, loops, recwarn):
    build, shape = MODULES[name]
    models = torchgt.StackedModule(build(), NODES)
    warnings.simplefilter("always")
    for _ in range(2):
        models(torch.randn(NODES, BATCH, *shape))
    assert sum("loop" in str(warning.message) for warning in recwarn) == loops


def test_several_inputs_and_nested_outputs_pass_through():
    models, copies = stacked_and_separate(TwoWay().double())
    first, second = torch.randn(2, NODES, BATCH, 4, dtype=torch.float64)
    scaled, named = models(first, second, shift=2.0)
    for node, plain in enumerate(copies):
        assert_close(
            (scaled[node], {"product": named["product"][node]}), plain(first[node], second[node], shift=2.0)
        )


def test_each_node_draws_its_own_dropout_mask():
    models = torchgt.StackedModule(nn.Sequential(nn.Linear(4, 64), nn.Dropout()), NODES)
    inputs = torch.ones(NODES, BATCH, 4)
    assert len(models(inputs).eq(0).unique(dim=0)) == NODES
    assert not models.eval()(inputs).eq(0).any()


def test_training_the_stack_leaves_the_original_and_frozen_parameters_alone():
    module = nn.Linear(4, 2)
    module.bias.requires_grad_(False)
    original = copy.deepcopy(module.state_dict())
    models = torchgt.StackedModule(module, NODES)
    comm = torchgt.MatrixCommunicator(torchgt.topology.ring(NODES))
    optimizer = torchgt.GTSGD(models.parameters(), lr=0.1, weight_decay=0.5, comm=comm)
    models.loss(mse_loss, models(torch.randn(NODES, BATCH, 4)), torch.randn(NODES, BATCH, 2)).backward()
    optimizer.step()
    assert_close(module.state_dict(), original)
    assert_close(models.get_parameter("bias"), original["bias"].expand(NODES, -1))
    assert (models.get_parameter("weight") != original["weight"]).all()


def test_a_stack_can_be_converted_copied_and_reloaded():
    models, _ = stacked_and_separate(MODULES["mlp"][0]())
    inputs = torch.randn(NODES, BATCH, 4, dtype=torch.float64)
    expected = models.double()(inputs)
    duplicate, reloaded = copy.deepcopy(models), torchgt.StackedModule(MODULES["mlp"][0](), NODES).double()
    reloaded.load_state_dict(models.state_dict())
    with torch.no_grad():
        for parameter in models.parameters():
            parameter.zero_()
    assert_close(duplicate(inputs), expected)
    assert_close(reloaded(inputs), expected)


@pytest.mark.parametrize("name", ["linear", "mlp"])
def test_a_batch_without_the_node_dimension_is_refused(name):
    with pytest.raises(ValueError, match="node"):
        torchgt.StackedModule(MODULES[name][0](), NODES)(torch.randn(BATCH, 4))


def test_a_stack_without_a_stacked_communicator_is_refused():
    models = torchgt.StackedModule(nn.Linear(4, 2), NODES)
    with pytest.raises(ValueError, match="MatrixCommunicator"):
        torchgt.GTSGD(models.parameters(), lr=0.1)


@pytest.mark.parametrize("model", [nn.Linear(4, 2), torchgt.StackedModule(nn.Linear(4, 2), NODES + 1)])
def test_parameters_that_do_not_lead_with_the_communicators_nodes_are_refused(model):
    comm = torchgt.MatrixCommunicator(torchgt.topology.ring(NODES))
    with pytest.raises(ValueError, match="node"):
        torchgt.GTSGD(model.parameters(), lr=0.1, comm=comm)
