"""GTLoCo keeps the `torch.optim` contract around any inner optimizer, and the other optimizers' defaults."""

import copy
import pickle
import warnings
from datetime import timedelta

import pytest
import torch
from torch import nn

import torchgt
from tests.support.harness import run_ranks
from tests.support.loco import Node, optimum, sgd, stacked
from tests.support.loops import assert_close, backward_of, flat, mlp, noise, train
from torchgt import GTLoCo
from torchgt._models._health import flaw_of
from torchgt.topology import complete, one_peer_exponential, ring

pytestmark = pytest.mark.filterwarnings("error")


def muon_beside_adamw(params):
    matrices, others = ([p for p in params if (p.ndim == 2) == is_matrix] for is_matrix in (True, False))
    return [torch.optim.Muon(matrices, 0.02), torch.optim.AdamW(others, 0.02)]


INNER = {
    "Nesterov": lambda params: torch.optim.SGD(params, 0.02, 0.9, nesterov=True, foreach=True),
    "fused AdamW": lambda params: torch.optim.AdamW(params, 0.02, fused=True),
    "Muon": muon_beside_adamw,
    "Adafactor": lambda params: torch.optim.Adafactor(params, 0.03),
}


@pytest.mark.parametrize("inner", INNER)
def test_any_inner_optimizer_trains_and_resumes_bit_for_bit_with_its_scheduler(inner, tmp_path):
    def worker(comm):
        model = mlp(torch.float32)
        optimizer = GTLoCo(INNER[inner](list(model.parameters())), 4)
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 30)
        state = {"model": model, "optimizer": optimizer, "scheduler": scheduler}
        backward = backward_of(model, comm.node, torch.float32)
        before = comm.average(backward())
        for k in range(torchgt.load_checkpoint(tmp_path, state).get("step", 0), 30):
            train(optimizer, backward, 1)
            scheduler.step()
            if k == 12:
                torchgt.save_checkpoint(tmp_path, {**state, "step": 13})
        assert comm.average(backward()) < 0.8 * before and optimizer.param_groups[-1]["lr"] < 1e-9
        return flat(model), comm.bytes_sent

    assert_close(torchgt.simulate(worker, complete(3)), torchgt.simulate(worker, complete(3)), 0)


class Quantized(torch.Tensor):
    """Like the state of an 8-bit Adam, it passes for floats but has hardly any operation."""

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        raise NotImplementedError(operation)

    def __reduce_ex__(self, _):
        return quantized, ()


def quantized():
    return torch.Tensor._make_wrapper_subclass(Quantized, (2,))


def test_a_quantized_state_is_copied_and_passes_the_check_for_nan():
    x = torch.zeros(2, requires_grad=True)
    (optimizer := GTLoCo(sgd([x]))).state[x]["moment"] = moment = quantized()
    with torch.serialization.safe_globals([quantized]):
        saved = optimizer.state_dict()["state"][0]["moment"]
    assert type(saved) is Quantized and saved is not moment and flaw_of(saved) is None


class Private(torch.optim.SGD):
    noise_multiplier = 1.0


@pytest.mark.parametrize(
    ("inner", "options", "message"),
    [
        (torch.optim.LBFGS, {}, "LBFGS: the gradients that it takes"),
        (torch.optim.SparseAdam, {}, "sparse gradients"),
        (torchgt.GTSGD, {}, "communicates by itself"),
        (Private, {}, "no noise"),
        (list, {}, "takes an optimizer"),
        (lambda params: [sgd(params), sgd(params)], {}, "in two of"),
        (torch.optim.Adafactor, {"comm": torchgt.MatrixCommunicator(ring(2))}, "couple the rows"),
        (
            sgd,
            {"comm": torchgt.MatrixCommunicator(ring(2), faults=torchgt.Faults(link_failure=0.1))},
            "under faults",
        ),
        (sgd, {"sync_every": 0}, "sync_every"),
        (sgd, {"delay": 31}, "delay must be at most"),
        (sgd, {"bits": 9}, "bits"),
        (sgd, {"outer_momentum": 1}, "outer_momentum"),
        (sgd, {"outer_lr": 0}, "outer_lr"),
        (sgd, {"node_weight": [1, 2]}, "node_weight has 2"),
        (sgd, {"max_grad_norm": -1}, "max_grad_norm"),
    ],
)
def test_what_it_cannot_serve_is_refused_with_the_reason(inner, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        GTLoCo(inner([torch.zeros(2, 2, requires_grad=True)]), **options)


def test_a_sparse_gradient_is_refused_and_changes_nothing():
    table = nn.Embedding(3, 2, sparse=True)
    optimizer, before = GTLoCo(sgd(table.parameters())), flat(table)
    table(torch.tensor([1])).sum().backward()
    with pytest.raises(ValueError, match="sparse gradient of parameter 0"):
        optimizer.step()
    assert torch.equal(flat(table), before)


def test_groups_and_state_stay_the_inner_optimizers_after_a_load():
    model = mlp()
    inner = torch.optim.AdamW(model.parameters(), 0.1)
    optimizer, scheduler = GTLoCo(inner, 2), torch.optim.lr_scheduler.StepLR(inner, 1, 0.5)
    for _ in range(3):
        optimizer.load_state_dict(optimizer.state_dict())
        train(optimizer, backward_of(model, 0), 1)
        scheduler.step()
    assert optimizer.param_groups is inner.param_groups and optimizer.param_groups[0]["lr"] == 0.0125
    assert optimizer.state is inner.state and optimizer.state[model[0].bias]["step"] == 3
    assert (
        "sync_every: 2" in repr(optimizer) and "AdamW" in repr(optimizer) and not hasattr(optimizer, "train")
    )


def test_several_optimizers_show_one_state_and_pass_on_a_change_of_mode():
    model, modes = mlp(torch.float32), []
    optimizer = GTLoCo(inner := muon_beside_adamw(list(model.parameters())))
    inner[1].eval = lambda: modes.append("eval")
    train(optimizer, backward_of(model, 0, torch.float32), 1)
    optimizer.eval()
    assert optimizer.state[model[0].bias] is inner[1].state[model[0].bias] and len(optimizer.state) == 4
    optimizer.state.clear()
    assert modes == ["eval"] and not (inner[0].state or inner[1].state)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_goes_on_alike_and_apart(duplicate):
    node, twin = stacked(3), stacked(3)
    node.train(5)
    twin.params, twin.optimizer = duplicate((node.params, node.optimizer))
    assert torch.equal(twin.train(8), node.train(8))


def test_a_state_of_another_run_is_refused_and_changes_nothing():
    node, twin = stacked(3), stacked(3)
    assert torch.equal(node.train(5), twin.train(5))
    for options, message in [
        ({"sync_every": 5}, "sync_every=5"),
        ({"size": 9}, "another model"),
        ({"inner": torch.optim.Adam}, "around Adam"),
    ]:
        (other := stacked(3, **options)).train(5)
        with pytest.raises(ValueError, match=message):
            node.optimizer.load_state_dict(other.optimizer.state_dict())
    assert torch.equal(node.train(5), twin.train(5))


def test_hooks_fire_once_and_a_closures_loss_is_returned():
    x, calls = torch.ones(1, requires_grad=True), []
    optimizer = GTLoCo(sgd([x]))
    optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    optimizer.register_step_post_hook(lambda *_: calls.append("after"))
    assert optimizer.step(lambda: (x.sum().backward(), 7)[1]) == 7 and calls == ["before", "after"]
    assert x.item() == pytest.approx(0.9)


def ends_at_the_optimum(change, nodes=3, **options):
    def worker(comm):
        node = Node(comm, sync_every=2, **options)
        return node.train(240, lambda k: change(node, k))

    assert_close(torchgt.simulate(worker, complete(nodes)), [optimum(nodes)] * nodes, 0.01)


def test_freezing_adding_and_broadcasting_with_meetings_in_flight_keep_the_optimum():
    def change(node, k):
        if k in (6, 12):
            node.params[0].requires_grad_(k == 12).grad = None
        if k == 7:
            assert_close(node.comm.average(node.params[0]), node.params[0].detach())
        if k == 16:
            node.optimizer.add_param_group({"params": [node.params[1]]})
        if k == 20:
            torchgt.broadcast(nn.ParameterList(node.params), node.comm)

    ends_at_the_optimum(change, inner=lambda params: sgd(params[:1]))


def test_so_do_torchs_clipping_and_maximize():
    def change(node, _):
        for param in node.params:
            param.grad.neg_()
        nn.utils.clip_grad_norm_(node.params, 2.0)

    ends_at_the_optimum(change, inner=lambda params: torch.optim.SGD(params, 0.1, maximize=True))


def test_a_change_of_weight_on_resuming_leads_to_the_new_optimum():
    node = stacked(3, sync_every=2, node_weight=[1, 1, 1])
    node.train(20)
    later = stacked(3, sync_every=2, node_weight=[1, 2, 3])
    later.optimizer.load_state_dict(node.optimizer.state_dict())
    assert_close(later.train(300), optimum(3, weights=[1, 2, 3]).expand(3, -1), 1e-3)


def test_a_node_that_overflows_skips_its_inner_step_and_still_meets():
    def worker(comm, scaled):
        node, scaler = Node(comm, dtype=torch.float32), torch.amp.GradScaler("cpu", 64.0)
        for k in range(10):
            node.backward()
            if scaled:
                for param in node.params:
                    param.grad = scaler.scale(param.grad)
            if (comm.node, k) == (1, 5):
                node.params[0].grad[0] = torch.inf
            scaler.step(node.optimizer) if scaled else node.optimizer.step()
            scaled and scaler.update()
        return node.point()

    with pytest.warns(RuntimeWarning, match="node 1 is not finite.*at step 5"):
        plain = torchgt.simulate(lambda comm: worker(comm, False), ring(2))
    assert_close(torchgt.simulate(lambda comm: worker(comm, True), ring(2)), plain, 0)
    assert plain[1].isfinite().all()


def test_a_parameter_that_one_node_uses_is_shared_and_one_that_none_uses_is_left_alone():
    def worker(comm):
        seldom, never = (torch.ones(2, dtype=torch.float64, requires_grad=True) for _ in range(2))
        optimizer = GTLoCo(torch.optim.SGD([seldom, never], 0.1, weight_decay=0.5), 2)
        for _ in range(300):
            seldom.grad = seldom.detach() - 2 if comm.node == 0 else None
            optimizer.step()
            assert never.grad is None
        return seldom.tolist(), never.tolist()

    assert torchgt.simulate(worker, complete(3)) == [(pytest.approx([0.8] * 2, abs=5e-3), [1, 1])] * 3


def test_a_gradient_that_is_set_once_serves_every_step():
    def end(once):
        x = torch.zeros(2, 3, requires_grad=True)
        optimizer = GTLoCo(sgd([x]), 2, comm=torchgt.MatrixCommunicator(ring(2)))
        for k in range(12):
            x.grad = x.grad if once and k else noise(0, 2, 3).float()
            optimizer.step()
        return x

    assert torch.equal(end(True), end(False))


def test_channels_last_autocast_and_quick_products_change_nothing():
    def end(is_odd):
        x = torch.zeros(2, 3, 4, 5).to(
            memory_format=torch.channels_last if is_odd else torch.contiguous_format
        )
        optimizer = GTLoCo(
            sgd([x.requires_grad_()]), 2, comm=torchgt.MatrixCommunicator(ring(2)), offload=is_odd
        )
        torch.set_float32_matmul_precision("medium" if is_odd else "highest")
        try:
            with torch.autocast("cpu", enabled=is_odd):
                train(optimizer, lambda: (x - noise(0, *x.shape)).square().sum().backward(), 9)
        finally:
            torch.set_float32_matmul_precision("highest")
        return x

    assert_close(end(True), end(False), 1e-4)


def test_nodes_start_from_node_0s_parameters_and_are_monitored():
    def worker(comm):
        x, log = noise(comm.node, 3).requires_grad_(), []
        optimizer = GTLoCo(sgd([x]), 2)
        writer = type("Writer", (), {"add_scalar": lambda _, *entry: log.append(entry)})()
        monitor = torchgt.Monitor(optimizer, writer, every=4)
        train(optimizer, lambda: None, 4)
        assert monitor.latest["consensus_error"] < 1e-30 < monitor.latest["bytes_sent"]
        return x.detach()

    assert_close(torchgt.simulate(worker, complete(3)), [noise(0, 3)] * 3, 0)


def test_a_run_regroups_on_other_nodes_with_the_mean_of_the_inner_states(tmp_path):
    def adam(params):
        return torch.optim.Adam(params, 0.1, amsgrad=True)

    def state_of(node):
        return {"model": nn.ParameterList(node.params), "optimizer": node.optimizer}

    def resumed(comm):
        node = Node(comm, inner=adam, sync_every=2)
        torchgt.load_checkpoint(tmp_path, state_of(node), regroup=True)
        assert_close(node.optimizer.state[node.params[1]]["exp_avg"], moments.mean(dim=0))
        assert node.optimizer.state[node.params[1]]["step"] == 7
        return node.train(300)

    (first := stacked(3, inner=adam, sync_every=2)).train(7)
    moments = first.optimizer.state[first.params[1]]["exp_avg"]
    torchgt.save_checkpoint(tmp_path, state_of(first))
    assert_close(torchgt.simulate(resumed, ring(2)), [optimum(2)] * 2, 0.01)


def faults(rank):
    """Each is found out by every node, with several meetings in flight."""
    changes = {
        "sync_every": lambda node, k: None,
        "frozen parameters": lambda node, k: (rank, k) == (1, 6) and node.params[0].requires_grad_(False),
        "parameters of node 2 are not finite": lambda node, k: (
            (rank, k) == (2, 6) and node.params[1].data.fill_(torch.nan)
        ),
    }
    errors = {}
    for name, change in changes.items():
        comm = torchgt.DistributedCommunicator(one_peer_exponential(3), timeout=timedelta(seconds=40))
        node = Node(comm, size=4 * 4096, sync_every=4 + (name == "sync_every" and rank == 0))
        with (
            pytest.raises((ValueError, FloatingPointError)) as caught,
            warnings.catch_warnings(action="ignore"),
        ):
            node.train(40, lambda k, node=node, change=change: change(node, k))
        errors[name] = str(caught.value)
    return errors


def test_nodes_that_disagree_or_diverge_all_stop_with_the_cause():
    for errors in run_ranks(faults, 3):
        assert all(name in error for name, error in errors.items()), errors
