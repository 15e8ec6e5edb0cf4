"""DistributedDataParallel beside gossip: pointless over the same ranks, and natural inside each host."""

import os
import re
import warnings

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import torchgt
from tests.support import ROOT
from tests.support.harness import run_ranks
from tests.support.loops import (
    REPRESENTATIVES,
    assert_close,
    backward_of,
    build,
    flat,
    mlp,
    representatives,
    run,
    train,
)


def trained(method, model, comm, data):
    """The parameters, the warnings, and whether an exchange is left in flight for `backward()` to meet."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        optimizer = build(method, model.parameters(), comm=comm)
        train(optimizer, backward_of(model, data))
    engine = optimizer._engine
    return (
        flat(model),
        [str(each.message) for each in caught],
        engine.schedule.early is None or engine.schedule.phase.name == "IN_FLIGHT",
    )


def documented_set_up():
    """Run the block in the docs as it stands, on two hosts of two processes."""
    page = (ROOT / "docs" / "gpu.md").read_text()
    (code,) = [block for block in re.findall(r"```py\n(.*?)```", page, re.DOTALL) if "new_subgroups" in block]
    os.environ["LOCAL_WORLD_SIZE"] = "2"
    names = {**globals(), "model": mlp(), "device": "cpu"}
    exec(code, names)
    return names


class Subclassed(DistributedDataParallel):
    pass


def four_ranks(rank):
    documented = documented_set_up()
    host, across = documented["host"], documented["across"]
    between_hosts, world = torchgt.DistributedCommunicator(group=across), torchgt.DistributedCommunicator()

    def in_host():
        return DistributedDataParallel(mlp(), process_group=host)

    results = {method: trained(method, in_host(), between_hosts, rank) for method in REPRESENTATIVES}
    with warnings.catch_warnings(action="error"):
        train(documented["optimizer"], backward_of(documented["model"], rank))
    results["documented"] = flat(documented["model"])
    everywhere = Subclassed(mlp())
    results["same ranks"] = trained("GTSGD", everywhere, world, rank)
    results["group forgotten"] = trained("GTSGD", in_host(), world, rank)
    results["another model"] = trained("GTSGD", mlp(), world, rank)

    with pytest.MonkeyPatch.context() as patch:
        model = in_host()
        patch.setattr(dist, "get_backend_config", lambda group: "cuda:nccl")
        results["DDP on NCCL"] = trained("GTSGD", model, between_hosts, rank)
        # gloo can run the NCCL transport's batches too.
        patch.setattr(dist, "get_backend_config", lambda group: "cpu:nccl")
        results["both on NCCL"] = trained(
            "GTSGD", in_host(), torchgt.DistributedCommunicator(group=across), rank
        )
    return results


@pytest.fixture(scope="module")
def ranks():
    return run_ranks(four_ranks, 4, timeout=120)


def hosts_as_nodes(method, **options):
    def host(node, make):
        model = mlp()
        halves = [backward_of(model, 2 * node + local) for local in (0, 1)]

        def backward():
            for half in halves:
                half()
            for param in model.parameters():
                param.grad /= 2

        train(make(model.parameters(), **options), backward)
        return flat(model)

    return run(host, method, 2)


def test_the_set_up_in_the_docs_makes_each_host_one_node(ranks):
    first, second = hosts_as_nodes("GTSGD", lr=0.03, momentum=0.9)
    assert_close([results["documented"] for results in ranks], [first, first, second, second])


@representatives
def test_with_ddp_inside_hosts_each_host_is_one_node_and_nothing_warns(ranks, method):
    expected = hosts_as_nodes(method)
    for rank, results in enumerate(ranks):
        params, messages, overlapped = results[method]
        assert_close(params, expected[rank // 2])
        assert torch.equal(params, ranks[rank ^ 1][method][0])
        assert messages == [] and overlapped


def test_ddp_over_ranks_that_gossip_warns_once_and_names_them(ranks):
    for rank, results in enumerate(ranks):
        (message,) = results["same ranks"][1]
        assert "DistributedDataParallel" in message and "[0, 1, 2, 3]" in message and "group=" in message
        (message,) = results["group forgotten"][1]
        assert ("[0, 1]" if rank < 2 else "[2, 3]") in message


def test_ddp_around_another_model_is_no_concern(ranks):
    assert [results["another model"][1] for results in ranks] == [[]] * 4


def test_no_exchange_is_left_in_flight_beside_another_nccl_group(ranks):
    for results in ranks:
        assert results["DDP on NCCL"][2] and not results["both on NCCL"][2]
        assert torch.equal(results["both on NCCL"][0], results["GTSGD"][0])
