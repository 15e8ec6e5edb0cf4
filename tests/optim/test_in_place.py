"""A large model on a CPU is updated in place, a tile at a time. Here the tiles are tiny."""

import copy

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchgt
from tests.support.modes import launch, launch_one
from torchgt import compose
from torchgt._utils import _compiling
from torchgt.comm._exchange import _wire
from torchgt.optim._engine import _cutting
from torchgt.optim._engine.numba._one_node import LoopTile

# Cut into blocks, gathered with others, empty, and made non-contiguous.
SHAPES = [(7, 6), (1,), (0,), (), (5, 7), (16,), (3, 8)]
SIZES = [int(np.prod(shape)) for shape in SHAPES]
FIRST_GROUP, STEPS = 5, 9
TOPOLOGIES = {"halves": torchgt.topology.one_peer_exponential(4), "thirds": torchgt.topology.ring(4)}
CASES = [
    ("GTSGD", {}),
    ("GTSGD", {"momentum": 0.5}),
    ("GTSGD", {"momentum": 0.5, "dampening": 0.3, "weight_decay": 0.1}),
    ("GTSGD", {"momentum": 0.5, "nesterov": True, "overlap": False}),
    ("DSGD", {"momentum": 0.5, "maximize": True}),
    ("GTAdam", {"betas": (0.5, 0.7)}),
    ("GTAdam", {"betas": (0.5, 0.7), "weight_decay": 0.1, "decoupled_weight_decay": True}),
    ("GTAdamW", {"betas": (0.5, 0.7), "weight_decay": 0.1}),
    ("GTAdamW", {"betas": (0.5, 0.7), "weight_decay": 0, "maximize": True}),
]
START, TARGETS = np.random.default_rng(0).normal(size=(2, 4, sum(SIZES)))
START = START[[0] * 4]


@pytest.fixture(autouse=True)
def tiny_blocks(monkeypatch):
    monkeypatch.setattr(_cutting, "LARGE", 16)
    monkeypatch.setattr(_cutting, "_IN_CACHE", 16)


def tensors(row, dtype=torch.float64):
    pieces = [
        piece.view(shape)
        for piece, shape in zip(torch.tensor(row, dtype=dtype).split(SIZES), SHAPES, strict=True)
    ]
    pieces[-1] = pieces[-1].T.contiguous().T
    return [piece.clone() for piece in pieces]


def flat(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors]).double().numpy()


def expected(topology, method, options):
    """The recursion in the docstrings, on whole matrices. Before step 4 the user halves the parameters."""
    lr = np.repeat([0.1 if number < FIRST_GROUP else 0.05 for number in range(len(SIZES))], SIZES)
    beta, decay = options.get("momentum", 0), options.get("weight_decay", 0)
    decoupled = options.get("decoupled_weight_decay", method == "GTAdamW")
    x, (d, last, buffer, mean, square, most, c) = START, np.zeros((7, *START.shape))
    for k in range(STEPS):
        W, sent, x = topology.matrix(k).numpy(), x, x / 2 if k == 4 else x
        sent = sent if options.get("overlap", True) else x
        g = (x - TARGETS) * (-1 if options.get("maximize") else 1) + (0 if decoupled else decay * x)
        buffer = beta * buffer + g * (1 - options.get("dampening", 0) * (k > 0))
        m = g + beta * buffer if options.get("nesterov") else buffer
        direction = d = m if method == "DSGD" else W @ d + m - last
        if method == "GTAdam":
            mean, square = 0.5 * mean + 0.5 * d, 0.7 * square + 0.3 * d**2
            most = np.maximum(most, square)
            direction = mean / (1 - 0.5 ** (k + 1)) / (np.sqrt(most / (1 - 0.7 ** (k + 1))) + 1e-8)
        if method == "GTAdamW":
            c = c + 0.1 * (W @ mean - mean)
            mean = 0.5 * (mean + W @ mean) / 2 + 0.5 * (g + c)
            unbiased = mean / (1 - 0.5 ** (k + 1))
            square = 0.7 * square + 0.3 * unbiased**2 / 0.5
            direction = unbiased / (np.sqrt(square / (1 - 0.7 ** (k + 1))) + 1e-8)
        x, last = x + W @ sent - sent - lr * (direction + (decay * x if decoupled else 0)), m
    return x


def train(comm, method, options, numbers=16, spoil=None, dtype=torch.float64):
    _cutting.LARGE = _cutting._IN_CACHE = numbers  # a real process has no fixtures
    params = [tensor.requires_grad_() for tensor in tensors(START[comm.node], dtype)]
    groups = [{"params": params[:FIRST_GROUP]}, {"params": params[FIRST_GROUP:], "lr": 0.05}]
    optimizer = (getattr(torchgt, method) if isinstance(method, str) else method)(
        groups, 0.1, comm=comm, **options
    )
    for k in range(STEPS):
        for param, target in zip(params, tensors(TARGETS[comm.node], dtype), strict=True):
            param.data /= 2 if k == 4 else 1
            param.grad = param.detach() - target
        if spoil and (k, comm.node) == (5, 1):
            spoil(params, optimizer)
        before = [copy.deepcopy(param.grad) for param in params]
        optimizer.step()
        torch.testing.assert_close([param.grad for param in params], before, rtol=0, atol=0, equal_nan=True)
    assert (len(optimizer._engine.tiles.all) > 1) == (numbers == 16)
    return flat(params)


def run(*args, mode="simulate", topology="halves"):
    return np.array(launch_one(mode, TOPOLOGIES[topology], train, *args))


@pytest.mark.parametrize("topology", TOPOLOGIES)
@pytest.mark.parametrize(("method", "options"), CASES)
def test_blocks_follow_the_recursion_and_leave_the_gradients_alone(method, options, topology):
    wanted = expected(TOPOLOGIES[topology], method, options)
    np.testing.assert_allclose(run(method, options, topology=topology), wanted, rtol=0, atol=1e-13)


def by_loops(comm, *args):
    """With messages that count as too long for a second buffer."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_compiling, "_FEWEST_TO_COMPILE", 1)
        patch.setattr(_wire, "_LONGEST_AHEAD", 1000 if args[0] == "GTSGD" else 2**26)
        return train(comm, *args)


def test_blocks_follow_the_recursion_in_real_processes():
    jobs = {
        case: (TOPOLOGIES["thirds" if case == 4 else "halves"], by_loops, *CASES[case]) for case in (1, 4, 7)
    }
    for case, ends in launch("processes", jobs).items():
        np.testing.assert_allclose(ends, expected(jobs[case][0], *CASES[case]), rtol=0, atol=1e-13)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("topology", TOPOLOGIES)
@pytest.mark.parametrize(("method", "options"), CASES[:5])
def test_so_do_the_compiled_loops(method, options, topology, threads, monkeypatch):
    ran, update = [], LoopTile._update
    monkeypatch.setattr(_compiling, "_FEWEST_TO_COMPILE", 1)
    monkeypatch.setattr(_compiling, "_FEWEST_FOR_THREADS", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr(LoopTile, "_update", lambda *given: ran.append(update(*given)))
    wanted = expected(TOPOLOGIES[topology], method, options)
    np.testing.assert_allclose(run(method, options, topology=topology), wanted, rtol=0, atol=1e-13)
    assert ran


MISHAPS = {
    "a NaN in the last block": lambda params, _: params[-1].grad.fill_(torch.nan),
    "a call to clip": lambda params, _: torch.nn.utils.clip_grad_norm_(params[:5], 1e9),
    "a reset": lambda params, optimizer: optimizer.state[params[4]]["correction"].zero_(),
    "a missing gradient": lambda params, _: setattr(params[0], "grad", None),
    "a sparse gradient": lambda params, _: setattr(params[0], "grad", params[0].grad.to_sparse()),
    "a transposed gradient": lambda params, _: setattr(params[0], "grad", params[0].grad.T.contiguous().T),
    "a new memory format": lambda params, _: setattr(params[0], "data", params[0].data.T.contiguous().T),
    "new storage": lambda params, _: setattr(params[0], "data", params[0].data.clone()),
}


@pytest.mark.filterwarnings("ignore:.*not finite")
@pytest.mark.parametrize("case", [1, 5])
@pytest.mark.parametrize("mishap", MISHAPS)
def test_an_unusual_step_on_one_node_gives_what_the_flat_step_gives(mishap, case, monkeypatch):
    monkeypatch.setattr(_compiling, "_FEWEST_TO_COMPILE", 1)
    in_blocks, whole = (run(*CASES[case], numbers, MISHAPS[mishap]) for numbers in (16, 2**19))
    np.testing.assert_allclose(in_blocks, whole, rtol=0, atol=1e-13, equal_nan=False)


class TwoDescents(compose.Gossip):
    """Its second direction depends on the parameters after they are mixed."""

    def declare(self):
        return compose.Traits(supports={"blocks"})

    def update(self, step, x, gradient):
        super().update(step, x, gradient)
        step.descend(x, 3 * x)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *(CASES[case] for case in (2, 4, 6, 7)),
        ("GTSGD", {"compressor": torchgt.compression.Quantize(5)}),
        ("GTAdamW", {"gossip_rounds": 2}),
        (compose.Optimizer, {"rule": TwoDescents()}),
    ],
)
def test_with_clipping_tiles_give_what_the_flat_step_gives(method, options):
    in_tiles, whole = (run(method, {**options, "max_grad_norm": 3.0}, numbers) for numbers in (16, 2**19))
    np.testing.assert_allclose(in_tiles, whole, rtol=0, atol=1e-12)
    assert np.abs(whole - run(method, options)).max() > 1e-4


def test_bfloat16_parameters_are_gathered_and_end_as_in_the_flat_step():
    in_blocks, whole = (run(*CASES[1], numbers, None, torch.bfloat16) for numbers in (16, 2**19))
    np.testing.assert_allclose(in_blocks, whole, rtol=2**-7, atol=0)


class Copies(TorchDispatchMode):
    numbers = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if "copy_" in function.__name__:
            self.numbers += sum(each.numel() for each in (args[0] if isinstance(args[0], list) else args[:1]))
        return function(*args, **kwargs or {})


def test_the_only_copy_of_a_large_parameter_is_the_one_that_is_sent():
    x = torch.zeros(1000, requires_grad=True)
    optimizer, x.grad = torchgt.GTSGD([x], momentum=0.9), torch.ones(1000)
    optimizer.step()
    with Copies() as copies:
        optimizer.step()
    assert copies.numbers == 1000


class Normalized(compose.Gossip):
    def update(self, step, x, gradient):
        super().update(step, x, gradient / gradient.norm())


def test_a_subclass_with_an_update_of_its_own_sees_the_whole_gradient():
    x = torch.zeros(100, requires_grad=True)
    optimizer, x.grad = compose.Optimizer([x], 1.0, rule=Normalized()), torch.ones(100)
    optimizer.step()
    torch.testing.assert_close(x.detach(), torch.full((100,), -0.1))


class Own(compose.Rule):
    def declare(self):
        return compose.Traits(supports={"blocks"})

    def setup(self, work):
        self.x, self.d, self.last = work.stream("parameters"), work.stream("d"), work.vector("last")
        self.change = work.scratch()

    def update(self, step, x, gradient):
        self.d.mix_into(torch.sub(gradient, self.last, out=self.change))
        self.d.sent += self.change
        self.last.copy_(gradient)
        step.descend(x, self.d.sent)
        self.x.mix_into(x)


def test_a_users_rule_can_opt_in():
    actual = run(compose.Optimizer, {"rule": Own(), **CASES[1][1]})
    np.testing.assert_allclose(actual, expected(TOPOLOGIES["halves"], *CASES[1]), rtol=0, atol=1e-13)
