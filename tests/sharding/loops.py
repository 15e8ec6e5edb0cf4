"""A model that may be sharded by FSDP2, and loops that run alike on its shards and on a whole node."""

import functools
import math
import warnings

import torch
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor
from torch.nn.utils import clip_grad_norm_

import torchgt
from tests.support.loops import METHODS, batch, seeded
from tests.support.stepping import take_step


def model_on(mesh=None, **options):
    """No size divides by two, and the last layer has one row, which leaves its second shard empty."""
    layers = nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 3), nn.Tanh(), nn.Linear(3, 1)
    model = seeded(nn.Sequential(*layers).double())
    if mesh is not None:
        for module in (model[0], model[2], model):
            fully_shard(module, mesh=mesh, **options)
    return model


def whole(tensors):
    tensors = [each.detach() for each in tensors]
    return torch.cat([(t.full_tensor() if isinstance(t, DTensor) else t).flatten().cpu() for t in tensors])


def backward(model, node, half, scaler=None):
    """Each of a node's two ranks takes one `half` of its batch. An unsharded node takes it all."""
    inputs, targets = (each if half is None else each.chunk(2)[half] for each in batch(node))
    loss = (model(inputs).cpu() - targets[:, :1]).square().mean()
    (scaler.scale(loss) if scaler else loss).backward()


def optimizer_of(method, params, comm, inner=torch.optim.AdamW, **options):
    if method == "GTLoCo":  # unrounded, and with no correction, as each shard cuts its own blocks
        return torchgt.GTLoCo(
            inner(params, 0.02), 2, comm=comm, **{"bits": None, "tracking": False} | options
        )
    defaults = {"lr": 0.02} if method == "GTAdamW" else METHODS[method].options
    return getattr(torchgt, method)(params, comm=comm, **defaults | options)


def train(model, optimizer, half, steps=6):
    for k in range(steps):
        take_step(optimizer, functools.partial(backward, model, optimizer.comm.node, half), k)
    return whole(model.parameters())


def spoil(param, half, value):
    """Overwrite the gradient's last element, which the second shard alone holds."""
    if half != 0:
        (param.grad if half is None else param.grad.to_local()).view(-1)[-1] = value


def plain(model, comm, half, method, **options):
    return train(model, optimizer_of(method, model.parameters(), comm, **options), half)


def one_bad_gradient(model, comm, half, method, scaled=False):
    optimizer = optimizer_of(method, model.parameters(), comm, max_grad_norm=0.3)
    scaler = torch.amp.GradScaler("cpu", init_scale=4.0, enabled=scaled)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for k in range(5):
            optimizer.zero_grad()
            backward(model, comm.node, half, scaler)
            if (k, comm.node) == (2, 1):
                spoil(model[0].weight, half, math.inf if scaled else math.nan)
            scaler.step(optimizer)
            scaler.update()
    skips = sum("not finite" in str(each.message) for each in caught)
    assert (skips, scaler.get_scale()) == ((0, 4.0 - 2 * comm.node) if scaled else (comm.node, 1.0))
    return whole(model.parameters())


def clipped_by_torch(model, comm, half):
    optimizer = optimizer_of("GTSGD", model.parameters(), comm)
    for k in range(4):
        take_step(
            optimizer, lambda: (backward(model, comm.node, half), clip_grad_norm_(model.parameters(), 0.1)), k
        )
    return whole(model.parameters())


def freezing(model, comm, half):
    """For a while only the last layer trains, of which the second rank holds nothing."""
    optimizer = optimizer_of("GTAdamW", model.parameters(), comm, max_grad_norm=0.3)
    for trainable in (True, False, True):
        for layer in (model[0], model[2]):
            layer.requires_grad_(trainable)
        result = train(model, optimizer, half, 2)
    return result


def broadcast_in_mid_run(model, comm, half):
    optimizer = optimizer_of("GTSGD", model.parameters(), comm)
    train(model, optimizer, half, 3)
    with torch.no_grad():
        model(batch(0)[0])  # FSDP keeps the root's gathered parameters after this
    torchgt.broadcast(model, comm)
    return train(model, optimizer, half, 2)


def mean_and_distance(model, comm, half):
    model.register_buffer("seen", torch.tensor([comm.node + (0.5 if half is None else half)]).double())
    model.register_buffer("count", torch.tensor([7 + comm.node]))
    before = plain(model, comm, half, "GTSGD")
    mean, error = torchgt.average_state_dict(model, comm), torchgt.consensus_error(model, comm)
    with_buffer = torchgt.consensus_error([*model.parameters(), model.count.double()], comm)
    assert torch.equal(whole(model.parameters()), before)
    model.load_state_dict(mean)
    return whole([*model.state_dict().values(), torch.tensor([error, with_buffer], dtype=torch.float64)])


class Writer(list):
    def add_scalar(self, *entry):
        self.append(entry)


def monitored(model, comm, half):
    optimizer, writer = optimizer_of("GTSGD", model.parameters(), comm), Writer()
    comm.bytes_sent = 0
    monitor = torchgt.Monitor(optimizer, writer, every=6)
    train(model, optimizer, half)
    assert len(writer) == (5 if comm.node == 0 and not half else 0)
    names = "consensus_error", "tracker_disagreement", "bytes_sent"
    return torch.tensor([monitor.latest[name] for name in names], dtype=torch.float64)


def case(loop, *args, **options):
    return lambda model, comm, half: loop(model, comm, half, *args, **options)


ONE_PASS = sorted({"GTAdamW", *(name for name, method in METHODS.items() if not method.calls_closure)})
CLIPPED = "GTAdamW", "GTAdam", "GTSGD", "DSGD"

LOOPS = {
    **{method: case(plain, method) for method in ONE_PASS},
    **{f"{method}, clipped": case(plain, method, max_grad_norm=0.1) for method in CLIPPED},
    "no overlap": case(plain, "GTAdamW", overlap=False, max_grad_norm=0.1),
    "adapt then combine": case(plain, "GTSGD", adapt_then_combine=True, max_grad_norm=0.1),
    "local steps": case(plain, "GTSGD", local_steps=2),
    **{f"{method}, NaN in one shard": case(one_bad_gradient, method) for method in CLIPPED},
    "overflow in one shard": case(one_bad_gradient, "GTAdamW", scaled=True),
    "clipped by torch": clipped_by_torch,
    "GTLoCo, clipped": case(plain, "GTLoCo", max_grad_norm=0.1),
    "GTLoCo, NaN in one shard": case(one_bad_gradient, "GTLoCo"),
    "freezing": freezing,
    "broadcast": broadcast_in_mid_run,
    "mean and distance": mean_and_distance,
    "Monitor": monitored,
}
