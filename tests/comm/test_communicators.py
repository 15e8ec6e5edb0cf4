"""What every communicator offers, in every way to run."""

import networkx as nx
import numpy as np
import pytest
import torch

import torchgt
from tests.support.modes import MODES, launch
from tests.support.problems import IRREGULAR, ONE_WAY, SCHEDULE, LeastSquares, assert_near, held, starts_apart
from tests.support.training import Case, Trainer, join, run_case, train

pytestmark = starts_apart

VALUES = np.random.default_rng(0).normal(size=(4, 2, 3))
SHARING = [
    Case("GTSAGA", {"momentum": 0.5}, network=SCHEDULE, steps=12),
    Case("DSGD", network=SCHEDULE, steps=6),
    Case("GTSVRG", {"adapt_then_combine": True}, network=SCHEDULE, steps=12),
]


def rows(comm, tensor):
    """A result with one row for each node held, so that every way's results join in the same manner."""
    return (tensor if comm.stacked else tensor[None]).detach().clone().numpy()


def mixed(network, values, rounds):
    for k in range(rounds):
        values = np.tensordot(network[k % len(network)], values, axes=1)
    return values


def describe(comm):
    return comm.num_nodes, comm.nodes, None if comm.stacked else comm.node


def mix_repeatedly(comm, rounds):
    results = [held(comm, VALUES)]
    for _ in range(rounds):
        results.append(comm.mix(results[-1]))
    return np.stack([rows(comm, result) for result in results], axis=1)


def mix_odd_tensors(comm):
    values = held(comm, VALUES)
    inputs = {"transposed": values.mT, "float32": values.float(), "scalar": values[..., 0, 0]}
    return {name: rows(comm, comm.mix(tensor)) for name, tensor in inputs.items()}


def average(comm):
    values = held(comm, VALUES)
    mean = comm.average(values)
    number = None if comm.stacked else float(comm.average(comm.node**2))
    return mean, rows(comm, values), number


def network_of_own(comm):
    """A module in which node i's floating-point tensors are i + 1 times one pattern."""
    model = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.BatchNorm1d(2)).double()
    if comm.stacked:
        model = torchgt.StackedModule(model, len(comm.nodes))
    scale = held(comm, np.arange(1, 5))
    for tensor in model.state_dict().values():
        flat = tensor.view(*scale.shape, -1)
        flat.copy_(
            scale[..., None] * torch.arange(1, flat.shape[-1] + 1) if tensor.is_floating_point() else 7
        )
    return model


def state_rows(comm, model):
    return {name: rows(comm, tensor) for name, tensor in model.state_dict().items()}


def broadcast(comm):
    model = network_of_own(comm)
    model.get_buffer("1.num_batches_tracked").add_(held(comm, np.arange(4)))
    before = state_rows(comm, model)
    torchgt.broadcast(model, comm)
    return before, state_rows(comm, model)


def average_model(comm):
    model = network_of_own(comm)
    before = state_rows(comm, model)
    return torchgt.average_state_dict(model, comm), before, state_rows(comm, model)


def consensus_error(comm):
    return torchgt.consensus_error(Trainer(Case("DSGD"), comm).model.parameters(), comm)


def broadcast_mid_run(comm):
    trainer = Trainer(Case("GTSGD", steps=4), comm)
    trainer.run(3)
    torchgt.broadcast(trainer.model, comm)
    return trainer.run()


def share(comm):
    """Three optimizers, one of them at half the pace, with mixing and evaluation between their steps."""
    trainers = [Trainer(case, comm) for case in SHARING]
    points, values = [[], [], []], held(comm, VALUES)
    for k in range(12):
        points[0].append(trainers[0].step())
        values = comm.mix(values)
        if k % 2:
            points[1].append(trainers[1].step())
        if k % 3 == 0:
            comm.average(values)
            torchgt.average_state_dict(trainers[0].model, comm)
        points[2].append(trainers[2].step())
        if k % 4 == 1:
            torchgt.consensus_error(trainers[1].params, comm)
        if k % 5 == 2:
            comm.wait()
    points = [np.array([*seen, trainer.point()]) for seen, trainer in zip(points, trainers, strict=True)]
    return points, rows(comm, values)


def count_bytes(comm, method):
    trainer = Trainer(Case(method, {"overlap": False}), comm)
    trainer.run(3)
    before = comm.bytes_sent
    trainer.run(10)
    return (comm.bytes_sent - before) / 10


@pytest.fixture(scope="module", params=MODES)
def mode(request):
    return request.param


@pytest.fixture(scope="module")
def results(mode):
    irregular, one_way, schedule = map(torchgt.Topology.from_schedule, (IRREGULAR, ONE_WAY, SCHEDULE))
    jobs = {
        "describe": (irregular, describe),
        "schedule": (schedule, mix_repeatedly, 7),
        "consensus": (one_way, mix_repeatedly, 80),
        "odd tensors": (one_way, mix_odd_tensors),
        "average": (schedule, average),
        "broadcast": (irregular, broadcast),
        "average model": (irregular, average_model),
        "consensus error": (irregular, consensus_error),
        "broadcast mid-run": (irregular, broadcast_mid_run),
        "share": (schedule, share),
        **{f"alone {i}": (schedule, train, case) for i, case in enumerate(SHARING)},
        **{f"bytes {method}": (irregular, count_bytes, method) for method in ("DSGD", "GTSGD")},
    }
    return launch(mode, jobs)


def test_the_communicators_hold_each_node_once_and_in_order(results):
    sizes, ranges, singles = zip(*results["describe"], strict=True)
    assert set(sizes) == {4}
    assert all(isinstance(nodes, range) for nodes in ranges)
    assert [node for nodes in ranges for node in nodes] == [0, 1, 2, 3]
    assert singles in ((0, 1, 2, 3), (None,) * len(singles))


def test_mix_is_one_round_of_the_schedule_and_leaves_its_input_alone(results):
    expected = np.stack([mixed(SCHEDULE, VALUES, rounds) for rounds in range(8)], axis=1)
    assert_near(np.concatenate(results["schedule"]), expected)


def test_repeated_mixing_reaches_the_mean(results):
    assert_near(np.concatenate(results["consensus"])[:, -1], np.stack([VALUES.mean(axis=0)] * 4))


def test_mix_keeps_any_shape_layout_and_dtype(results):
    joined = {
        name: np.concatenate([r[name] for r in results["odd tensors"]]) for name in results["odd tensors"][0]
    }
    expected = mixed(ONE_WAY, VALUES, 1)
    assert_near(joined["transposed"], expected.swapaxes(1, 2))
    assert_near(joined["scalar"], expected[:, 0, 0])
    assert_near(joined["float32"], expected, 1e-6)
    assert joined["float32"].dtype == np.float32


def test_average_gives_every_node_the_exact_mean(results, mode):
    means, inputs, numbers = zip(*results["average"], strict=True)
    for mean in means:
        assert_near(mean, VALUES.mean(axis=0), 1e-15)
    assert_near(np.concatenate(inputs), VALUES, 0)
    if mode in ("processes", "simulate"):
        assert numbers == (3.5,) * 4


def test_broadcast_gives_every_node_the_parameters_and_buffers_of_node_0(results):
    before, _ = results["broadcast"][0]
    for name, original in before.items():
        after = np.concatenate([after[name] for _, after in results["broadcast"]])
        assert_near(after, np.stack([original[0]] * 4), 0)


def test_the_step_after_a_broadcast_discards_what_was_in_flight(results):
    points, trackers = join(results["broadcast mid-run"])
    before = run_case(Case("GTSGD", steps=4))
    common = before.points[3, 0]
    assert_near(points[0], np.stack([common] * 4))
    assert_near(points[1], common - 0.05 * trackers[0])
    case = Case("GTSGD", steps=4)
    gradients = [case.problem.gradient(i, j, common) for i, j in enumerate(case.samples[3])]
    assert_near(trackers[0].mean(axis=0), np.mean(gradients, axis=0))


def test_the_averaged_state_loads_into_the_plain_module_and_changes_no_node(results):
    for state, before, after in results["average model"]:
        plain = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.BatchNorm1d(2)).double()
        plain.load_state_dict(state)
        for tensor in (*plain.parameters(), plain[1].running_mean, plain[1].running_var):
            assert_near(tensor.detach().flatten(), 2.5 * np.arange(1, tensor.numel() + 1))
        count = state["1.num_batches_tracked"]
        assert (count.dtype, count.item()) == (torch.int64, 7)
        np.testing.assert_equal(after, before)


def test_consensus_error_is_the_mean_squared_distance_to_the_mean(results):
    start = LeastSquares().start
    for error in results["consensus error"]:
        assert isinstance(error, float)
        assert_near(error, ((start - start.mean(axis=0)) ** 2).sum() / 4)


def test_sharing_a_communicator_changes_no_optimizers_iterates(results):
    points, values = zip(*results["share"], strict=True)
    for i in range(len(SHARING)):
        assert_near(np.concatenate([p[i] for p in points], axis=1), join(results[f"alone {i}"]).points, 0)
    assert_near(np.concatenate(values), mixed(SCHEDULE, VALUES, 12))


@pytest.mark.parametrize(("method", "vectors"), [("DSGD", 1), ("GTSGD", 2)])
def test_a_step_sends_each_neighbor_one_vector_or_two_with_tracking(results, mode, method, vectors):
    links = {"matrix": [8], "blocks": [4, 3, 1]}.get(mode, [2, 2, 3, 1])
    assert results[f"bytes {method}"] == [count * vectors * 8 * 8 for count in links]


@pytest.mark.parametrize("source", [nx.Graph([(0, 1), (0, 2), (1, 2), (2, 3)]), IRREGULAR[0].tolist()])
def test_a_graph_or_a_matrix_stands_for_a_topology(source):
    assert_near(torchgt.MatrixCommunicator(source).mix(torch.eye(4, dtype=torch.float64)), IRREGULAR[0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["exponential", "geometric", "complete"])
def test_a_large_network_mixes_as_its_matrix_does(name, dtype):
    topology = getattr(torchgt.topology, name)(150)
    values = np.random.default_rng(0).normal(size=(150, 5))
    result = torchgt.MatrixCommunicator(topology).mix(torch.tensor(values, dtype=dtype))
    assert_near(result, topology.matrix().numpy() @ values, 50 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("size", [8, 150])
def test_float32_nodes_that_agree_already_stay_exactly_where_they_are(size):
    # Rounded weights do not sum to 1, so a plain product would push the nodes a little at every round.
    values = torch.linspace(1, 2, 200).expand(size, -1)
    assert torch.equal(torchgt.MatrixCommunicator(torchgt.topology.geometric(size)).mix(values), values)


@pytest.mark.parametrize("operation", ["mix", "average"])
@pytest.mark.parametrize("shape", [(), (3, 4), (8,)])
def test_a_tensor_without_the_node_dimension_is_refused(operation, shape):
    with pytest.raises(ValueError, match="4"):
        getattr(torchgt.MatrixCommunicator(IRREGULAR[0]), operation)(torch.zeros(shape))
