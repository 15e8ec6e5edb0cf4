"""FSDP2 inside each node: four processes as two nodes of two shards, against two unsharded nodes."""

import functools
import math
import os
import re
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard, distribute_tensor

import torchgt
from tests.sharding.loops import LOOPS, backward, model_on, optimizer_of, plain, spoil, train, whole
from tests.support import ROOT
from tests.support.harness import run_ranks
from tests.support.loco import optimum, problem
from tests.support.loops import assert_close
from torchgt.optim._engine import _cutting

# Far from the exact mean, and from DEXTRA's limit of stability.
TOPOLOGY = torchgt.Topology.from_matrix([[0.75, 0.25], [0.25, 0.75]])
TIMEOUT = timedelta(seconds=30)


def communicator(group, topology=TOPOLOGY, **options):
    return torchgt.DistributedCommunicator(topology, group=group, timeout=TIMEOUT, **options)


def error_of(action):
    try:
        action()
    except (ValueError, TypeError, FloatingPointError) as error:
        return str(error)
    return "no error"


def documented(folder):
    """Run the blocks in the docs as they stand."""
    section = (ROOT / "docs" / "gpu.md").read_text().partition("## Models larger than one GPU")[2]
    os.environ["LOCAL_WORLD_SIZE"] = "2"
    model = model_on()
    model.layers = [model[0], model[2]]
    names = {**globals(), "model": model, "device": torch.device("cpu"), "folder": folder}
    set_up, saving = re.findall(r"```py\n(.*?)```", section, re.DOTALL)[:2]
    exec(set_up, names)
    train(model, names["optimizer"], dist.get_rank() % 2)
    exec(saving, names)
    (copy := model_on()).load_state_dict(names["plain"])
    return names["mesh"], whole(copy.parameters())


def with_nccl_rules(mesh, half):
    """gloo can run the NCCL transport's batches. Count those in flight at each all-reduce within the node."""
    in_flight, all_reduce = [], dist.all_reduce
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dist, "get_backend_config", lambda group: "cpu:nccl")
        comm = communicator(mesh["nodes"].get_group())
        ledger = comm._network.control.ledger
        patch.setattr(
            dist, "all_reduce", lambda *a: in_flight.append(len(ledger.unfinished)) or all_reduce(*a)
        )
        return {name: LOOPS[name](model_on(mesh["shards"]), comm, half) for name in ON_NCCL}, in_flight


def with_replicas_in_the_node(half):
    """One node of four ranks under HSDP, whose norm must count each shard once."""
    mesh = init_device_mesh("cpu", (1, 2, 2), mesh_dim_names=("nodes", "replicas", "shards"))
    comm = communicator(mesh["nodes"].get_group(), None)
    return plain(model_on(mesh["replicas", "shards"]), comm, half, "GTSGD", max_grad_norm=0.1)


def as_if_large(mesh, comm, half):
    """On a CPU, a large unsharded model takes another path through the step."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_cutting, "LARGE", 4)
        patch.setattr(_cutting, "_IN_CACHE", 64)
        return LOOPS["GTSGD"](model_on(mesh["shards"]), comm, half)


def with_a_partial_gradient(mesh, comm):
    param = nn.Parameter(distribute_tensor(torch.zeros(3), mesh["shards"], [Shard(0)]))
    param.grad = DTensor.from_local(torch.tensor([1.0, 2.0, 3.0]), mesh["shards"], [Partial()])
    torchgt.DSGD([param], lr=1, comm=comm).step()
    return whole([param]).tolist()


class Factored(torch.optim.SGD):
    """As in Adafactor, its state is not laid out as the parameters are."""

    @torch.no_grad()
    def step(self, closure=None):
        for param in self.param_groups[0]["params"]:
            state, squares = self.state[param], param.grad.square()
            state["columns"] = state.get("columns", 1) + squares.sum(dim=0).redistribute(
                placements=[Replicate()]
            )
            state["rows"] = state.get("rows", 1) + (squares.sum(1, True) if param.ndim > 1 else squares)
            param.grad.div_(state["columns"]).div_(state["rows"])
        super().step()


def tracked_by_gtloco(mesh, comm):
    """Each shard has meetings of its own, at 4 bits. Returns the distance from the optimum."""
    curvatures, targets = (
        distribute_tensor(each[comm.node], mesh["shards"], [Shard(0)]) for each in problem(2, 7)
    )
    x = nn.Parameter(torch.zeros_like(targets))
    optimizer = torchgt.GTLoCo(torch.optim.SGD([x], 0.3), 2, comm=comm, max_grad_norm=2.0)
    for _ in range(400):
        x.grad = curvatures * (x.detach() - targets)
        optimizer.step()
    return (whole([x]) - optimum(2, 7)).square().mean().item()


def run_state(mesh, comm, method="GTAdamW", **options):
    model = model_on(mesh)
    optimizer = optimizer_of(method, model.parameters(), comm, max_grad_norm=0.3, **options)
    return {"model": model, "optimizer": optimizer, "tensor": torch.zeros_like(model[0].weight)}


def resumed(mesh, comm, half, folder, **options):
    """The run that saved, one that loaded the checkpoint, and one that loaded the state dicts."""
    first, second, third = (run_state(mesh["shards"], comm, **options) for _ in range(3))
    train(first["model"], first["optimizer"], half, 3)
    first["tensor"] += first["model"][0].weight.detach()
    torchgt.save_checkpoint(folder, {**first, "epoch": 1})
    assert torchgt.load_checkpoint(folder, second)["epoch"] == 1
    assert torch.equal(whole([second["tensor"]]), whole([first["tensor"]]))
    for name in ("model", "optimizer"):
        third[name].load_state_dict(first[name].state_dict())
    return [train(state["model"], state["optimizer"], half, 3) for state in (first, second, third)]


def from_whole_dtensors(mesh, comm, half, folder):
    """The first release saved a sharded model's `state_dict()` as it was."""
    saved, loaded = model_on(mesh["shards"]), model_on(mesh["shards"])
    expected = plain(saved, comm, half, "DSGD", overlap=False)
    torchgt.save_checkpoint(folder, {"model": saved})
    contents = torch.load(path := folder / "checkpoint-000001" / f"node-{dist.get_rank()}.pt")
    del contents["shards"], contents["entries"]["model"]["sharding"]
    contents["entries"]["model"]["state"] = saved.state_dict()
    torch.save(contents, path)
    torchgt.load_checkpoint(folder, {"model": loaded})
    return whole(loaded.parameters()), expected


def refusals_of_checkpoints(mesh, comm, folder):
    state = run_state(mesh["shards"], comm)
    turned = run_state(mesh["nodes"], communicator(mesh["shards"].get_group()))
    unsharded = run_state(None, communicator(None, None))
    load = functools.partial(torchgt.load_checkpoint, folder)
    save = functools.partial(torchgt.save_checkpoint, folder)
    torchgt.save_checkpoint(folder.with_name(f"small-{dist.get_rank() % 2}"), {}, comm=comm)
    actions = {
        "save on the gossip group": lambda: save(state, comm=comm),
        "load on another mesh": lambda: load(turned),
        "load without shards": lambda: load(unsharded),
        "load on more processes": lambda: torchgt.load_checkpoint(folder.with_name("small-0"), state),
        "load one shard as a value": lambda: load({"model": state["model"]}),
        "save a dict of shards": lambda: save({**state, "mean": state["model"].state_dict()}),
        "state of no shard": lambda: state["optimizer"].load_state_dict(
            run_state(None, comm)["optimizer"].state_dict()
        ),
    }
    errors = {name: error_of(action) for name, action in actions.items()}
    for each in (state, turned, unsharded):
        assert torch.equal(whole(each["model"].parameters()), whole(model_on().parameters()))
    return errors


def refusals(mesh, comm, half):
    rank, shards, model = dist.get_rank(), mesh["shards"], model_on(mesh["shards"])
    crossed, _ = dist.new_subgroups_by_enumeration([[0, 3], [1, 2]])
    # Ranks 0 and 1 hold the first shards and gossip, but rank 3 comes second in its group, unlike rank 0.
    renumbered = DeviceMesh("cpu", [[0, 3], [1, 2]], mesh_dim_names=("nodes", "shards"))["shards"]
    fully_shard((rootless := model_on())[0], mesh=shards)
    replicated = nn.Parameter(distribute_tensor(torch.zeros(2), shards, [Replicate()]))

    def build(params=None, method="GTSGD", comm=comm, **options):
        return optimizer_of(method, params or model.parameters(), comm, **options)

    def spoiled(*_):
        backward(model, comm.node, half)
        spoil(model[0].weight, half, math.nan)

    gossip = mesh["nodes"].get_group()
    actions = {
        "world": lambda: build(comm=None),
        "broadcast on the world": lambda: torchgt.broadcast(model),
        "average on the world": lambda: torchgt.average_state_dict(model),
        "HSDP": lambda: build(model_on(mesh).parameters()),
        "crossed groups": lambda: build(comm=communicator(crossed)).step(),
        "broadcast on crossed groups": lambda: torchgt.broadcast(model, communicator(crossed)),
        "two numbers for a node": lambda: torchgt.broadcast(
            model_on(renumbered), communicator(shards.get_group())
        ),
        "unequal options": lambda: build(max_grad_norm=1 + rank % 2).step(),
        "unsharded root": lambda: build(rootless.parameters()),
        "unsharded group": lambda: build().add_param_group({"params": model_on().parameters()}),
        "two meshes": lambda: build([*model.parameters(), *model_on(mesh["nodes"]).parameters()]),
        "not FSDP": lambda: build([replicated]),
        "stacked": lambda: torchgt.broadcast(model, communicator(gossip, stacked=True)),
        "continue": lambda: build(comm=communicator(gossip, on_failure="continue")),
        **{name: functools.partial(build, method=name) for name in ("GTSVRG", "GTSARAH", "DiffusionAVRG")},
        "mean_model": lambda: torchgt.mean_model(model, comm),
        "nonfinite": lambda: build(nonfinite="raise").step(spoiled),
        "table": lambda: build(method="GTSAGA").initialize(spoiled),
    }
    errors = {name: error_of(action) for name, action in actions.items()}
    assert torch.equal(whole(model.parameters()), whole(model_on().parameters()))
    return errors


def four_ranks(rank, folder):
    mesh, mean = documented(folder / "documented")
    comm, half = communicator(mesh["nodes"].get_group()), rank % 2
    results = {name: loop(model_on(mesh["shards"]), comm, half) for name, loop in LOOPS.items()}
    results["documented"] = mean
    results["replicas"] = with_replicas_in_the_node(half)
    results["large"] = as_if_large(mesh, comm, half)
    results["partial"] = with_a_partial_gradient(mesh, comm)
    results["resumed"] = resumed(mesh, comm, half, folder / "run")
    compressor = torchgt.compression.Quantize(bits=4)
    results["compressed"] = resumed(mesh, comm, half, folder / "compressed", compressor=compressor)
    results["compact"] = resumed(
        mesh, comm, half, folder / "compact", compressor=torchgt.compression.Compact()
    )
    results["GTLoCo"] = resumed(mesh, comm, half, folder / "loco", method="GTLoCo", bits=4, tracking=True)
    results["factored"] = resumed(mesh, comm, half, folder / "factored", method="GTLoCo", inner=Factored)
    results["tracked"] = tracked_by_gtloco(mesh, comm)
    results["first release"] = from_whole_dtensors(mesh, comm, half, folder / "old")
    results["files"] = sorted(path.name for path in (folder / "run").glob("*/*"))
    results["errors"] = refusals_of_checkpoints(mesh, comm, folder / "run")
    comm.wait()
    results["NCCL"] = with_nccl_rules(mesh, half)
    results["errors"] |= refusals(mesh, comm, half)
    return results


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return run_ranks(four_ranks, 4, tmp_path_factory.mktemp("fsdp"), timeout=180)


def unsharded(loop, topology=TOPOLOGY):
    """Each rank's expected result."""
    results = torchgt.simulate(lambda comm: loop(model_on(), comm, None), topology)
    return [result for result in results for _ in range(4 // len(results))]


@pytest.mark.parametrize("name", LOOPS)
def test_sharded_nodes_give_the_results_of_unsharded_ones(ranks, name):
    assert_close([results[name] for results in ranks], unsharded(LOOPS[name]))


@pytest.mark.parametrize("method", ["GTAdamW", "GTAdam", "GTSGD", "DSGD"])
def test_the_norm_in_those_runs_is_small_enough_to_clip(ranks, method):
    assert (ranks[0][method] - ranks[0][f"{method}, clipped"]).abs().max() > 1e-4


def test_the_set_up_in_the_docs_gives_the_mean_of_unsharded_nodes(ranks):
    def loop(model, comm, half):
        return comm.average(plain(model, comm, half, "GTAdamW", lr=3e-4, max_grad_norm=1.0))

    assert_close([results["documented"] for results in ranks], unsharded(loop, torchgt.topology.complete(2)))


def test_gtloco_is_exact_on_shards(ranks):
    assert all(results["tracked"] < 1e-20 for results in ranks)


def test_a_large_model_takes_the_same_steps(ranks):
    assert all(torch.equal(results["large"], results["GTSGD"]) for results in ranks)


def test_replicas_within_a_node_count_once_in_its_norm(ranks):
    expected = unsharded(LOOPS["GTSGD, clipped"], torchgt.topology.complete(1))
    assert_close([results["replicas"] for results in ranks], expected)


def test_a_gradient_that_is_not_yet_summed_over_the_node_is_summed(ranks):
    assert [results["partial"] for results in ranks] == [[-2, -4, -6]] * 4


ON_NCCL = "GTAdamW, clipped", "DSGD, clipped", "adapt then combine", "Monitor", "GTLoCo, clipped"


def test_on_nccl_no_exchange_is_in_flight_while_the_shards_talk(ranks):
    for results in ranks:
        iterates, in_flight = results["NCCL"]
        assert set(in_flight) == {0}
        assert_close(iterates, {name: results[name] for name in ON_NCCL})


@pytest.mark.parametrize("name", ["resumed", "compressed", "compact", "GTLoCo", "factored"])
def test_a_run_resumes_bit_for_bit_from_a_file_for_each_rank(ranks, name):
    for results in ranks:
        saved, *loaded = results[name]
        assert all(torch.equal(each, saved) for each in loaded)
        assert results["files"] == [f"node-{rank}.pt" for rank in range(4)]


def test_a_sharded_model_that_the_first_release_saved_still_loads(ranks):
    assert all(torch.equal(*results["first release"]) for results in ranks)


MIXED = r"ranks \[., .\] for separate nodes.* hold different shards.*group=mesh\['nodes'\]"
CROSSED = "disagree on the sharding.*shard 0 of 2.*hold the same shard"
ERRORS = {
    "world": MIXED,
    "broadcast on the world": MIXED,
    "average on the world": MIXED,
    "HSDP": "replicas under HSDP, which already averages",
    "crossed groups": CROSSED,
    "broadcast on crossed groups": CROSSED,
    "two numbers for a node": "shards of one node, but disagree on the node's number",
    "unequal options": "shards of one node, but disagree on the options.*max_grad_norm",
    "unsharded root": "parameter 2 is not sharded.*root module",
    "unsharded group": "parameter 6 is not sharded",
    "two meshes": "parameter 0 is sharded over.*parameter 6.*same mesh",
    "not FSDP": "parameter 0 is a DTensor with placements.*Replicate",
    "stacked": "cannot be stacked",
    "continue": "cannot take faults or on_failure='continue'",
    **{name: f"{name} cannot take a sharded model" for name in ("GTSVRG", "GTSARAH", "DiffusionAVRG")},
    "mean_model": "cannot copy a sharded model.*average_state_dict",
    "nonfinite": "not finite.*nothing was changed",
    "table": "component 0 is not finite",
    "save on the gossip group": "would take the same file",
    "load on another mesh": "another sharding.*shard . of 2.*there, and shard . of 2",
    "load without shards": "another sharding.*there, and unsharded here",
    "load on more processes": "2 processes with 1 for each node, not 4 with 2|is missing.*as many processes",
    "load one shard as a value": "'tensor' is one shard",
    "save a dict of shards": "'mean' holds sharded tensors",
    "state of no shard": "another sharding: parameter 0 is unsharded there",
}


@pytest.mark.parametrize("name", ERRORS)
def test_every_rank_refuses_with_the_cause(ranks, name):
    for results in ranks:
        assert re.search(ERRORS[name], results["errors"][name])
