"""Splitting a data set, and the loaders of components and of stacked batches."""

import collections
import io
import itertools
import logging
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, Subset, TensorDataset

import torchgt
from tests.support.harness import run_ranks
from tests.support.modes import launch_one
from torchgt.data import ComponentLoader, StackedComponentLoader, StackedLoader, split

LABELS = torch.arange(203) % 10
DATASET = TensorDataset(torch.arange(203), LABELS)
SPLITS = [{"by": "iid"}, {"by": "label"}, {"by": "dirichlet", "alpha": 0.3}]
SHARDS = [range(12), range(100, 104), range(200, 206)]
LOADERS = {
    "components": lambda **options: ComponentLoader(SHARDS[0], 2, **options),
    "stacked": lambda **options: StackedLoader(SHARDS, 2, **options),
    "stacked components": lambda **options: StackedComponentLoader(SHARDS, 2, **options),
}


def indices(shards):
    return [shard.indices for shard in shards]


def plain(batches):
    return torch.utils._pytree.tree_map_only(torch.Tensor, torch.Tensor.tolist, list(batches))


@pytest.mark.parametrize("nodes", [1, 7, 203])
@pytest.mark.parametrize("how", [*SPLITS, {"by": "dirichlet", "alpha": 1e-9}], ids=str)
def test_every_sample_goes_to_one_node_and_no_node_is_empty(how, nodes):
    shards = indices(split(DATASET, nodes, **how))
    assert sorted(itertools.chain(*shards)) == list(range(203))
    sizes = list(map(len, shards))
    assert len(sizes) == nodes and min(sizes) >= 1
    assert how["by"] == "dirichlet" or max(sizes) - min(sizes) <= 1


def test_a_split_by_label_gives_consecutive_classes_in_shuffled_shards():
    labels = [LABELS[shard].tolist() for shard in indices(split(DATASET, 4, "label"))]
    assert all(max(left) <= min(right) for left, right in itertools.pairwise(labels))
    assert all(own != sorted(own) for own in labels)


@pytest.mark.parametrize("alpha", [0.05, 1, 50])
def test_a_nodes_share_of_a_class_has_the_dirichlet_variance(alpha):
    labels = np.arange(400).repeat(200)
    shards = indices(split(range(len(labels)), 4, "dirichlet", alpha=alpha, labels=labels))
    shares = np.array([np.bincount(labels[shard], minlength=400) / 200 for shard in shards])
    assert shares.var() == pytest.approx(0.25 * 0.75 / (4 * alpha + 1), rel=0.12)
    assert shares.mean(axis=1) == pytest.approx(0.25, abs=0.06)


def test_labels_come_from_targets_through_subsets_without_reading_samples():
    class Images:
        targets = ("b", "a", "b", "a", "c", "c")

        def __len__(self):
            return 6

        def __getitem__(self, index):
            raise AssertionError("a sample was read")

    subset = Subset(Subset(Images(), torch.tensor([5, 3, 2, 1, 0])), [1, 2, 3, 4])  # a, b, a, b
    assert list(map(sorted, indices(split(subset, 2, "label")))) == [[0, 2], [1, 3]]


def split_each_way(rank):
    torch.manual_seed(rank), np.random.seed(rank), random.seed(rank)
    return [indices(split(DATASET, 5, **how)) for how in SPLITS]


def test_a_split_is_the_same_in_every_process_and_changes_with_its_seed():
    first, second = run_ranks(split_each_way, 2)
    assert first == second == [indices(split(DATASET, 5, **how)) for how in SPLITS]
    for how, shards in zip(SPLITS, first, strict=True):
        assert list(map(set, indices(split(DATASET, 5, **how, seed=1)))) != list(map(set, shards))


def test_global_random_state_is_left_alone():
    def state():
        _, words, position, *_ = np.random.get_state()
        return torch.get_rng_state().tolist(), words.tolist(), position, random.getstate()

    before = state()
    for how in SPLITS:
        split(DATASET, 5, **how)
    for make in LOADERS.values():
        list(make())
    assert state() == before


def test_a_component_always_names_the_same_samples_while_the_order_changes():
    loader = ComponentLoader(range(23), 3)
    first, second, other_node = plain(loader), plain(loader), plain(ComponentLoader(range(23), 3, node=1))
    assert first != second and first != other_node
    assert sorted(first) == sorted(second) == sorted(other_node)
    assert sorted(first) == [(j, loader.component(j).tolist()) for j in range(loader.num_components)]
    assert [sample for _, batch in sorted(first) for sample in batch] == list(range(23))


def test_with_replacement_a_pass_misses_about_one_component_in_e():
    drawn = [index for index, _ in ComponentLoader(range(1000), replacement=True)]
    assert len(drawn) == 1000
    assert len(set(drawn)) == pytest.approx(632, abs=40)


def test_a_stacked_pass_shows_each_node_all_its_samples_about_equally_often():
    loader = StackedLoader(SHARDS, 5)
    batches = list(loader)
    assert len(loader) == 3 and [batch.shape for batch in batches] == [(3, 5)] * 3
    for shard, seen in zip(SHARDS, torch.cat(batches, dim=1).tolist(), strict=True):
        counts = collections.Counter(seen)
        assert counts.keys() == set(shard)
        assert max(counts.values()) - min(counts.values()) <= 1
    assert plain(loader) != plain(batches)


def test_a_nodes_batches_do_not_depend_on_which_process_holds_it():
    whole, part = StackedLoader(SHARDS, 2), StackedLoader(SHARDS, 2, nodes=range(1, 3))
    assert plain(part) == plain(batch[1:] for batch in whole)
    whole, part = StackedComponentLoader(SHARDS, 2), StackedComponentLoader(SHARDS, 2, nodes=range(1, 3))
    assert plain(part) == plain((index[1:], batch[1:]) for index, batch in whole)
    assert part.num_components == [2, 3]


@pytest.mark.parametrize("replacement", [False, True])
def test_stacked_components_are_those_of_each_nodes_own_loader(replacement):
    shards = split(range(24), 3)
    stacked = plain(StackedComponentLoader(shards, 2, replacement=replacement))
    for node, shard in enumerate(shards):
        own = plain(ComponentLoader(shard, 2, node=node, replacement=replacement))
        assert [(index[node], batch[node]) for index, batch in stacked] == own


def test_padding_fills_the_last_component_from_the_start_of_the_shard():
    loader = StackedComponentLoader(SHARDS, 5, pad=True)
    assert loader.num_components == [3, 1, 2]
    assert loader.component(torch.tensor([2, 0, 1])).tolist() == [
        [10, 11, 0, 1, 2],
        [100, 101, 102, 103, 100],
        [205, 200, 201, 202, 203],
    ]


def test_gathering_from_tensors_equals_collating_samples():
    shards = split(Subset(DATASET, range(202, 100, -1)), 3, "dirichlet", alpha=1)
    assert plain(StackedLoader(shards, 4)) == plain(StackedLoader([list(shard) for shard in shards], 4))


def test_structured_samples_and_shared_padding_are_stacked():
    Pair = collections.namedtuple("Pair", "x name")
    shards = [[{"pair": Pair(torch.full((3,), node), f"n{node}")}] * 4 for node in range(2)]
    pair = next(iter(StackedLoader(shards, 4)))["pair"]
    assert pair.x.tolist() == [[[0] * 3] * 4, [[1] * 3] * 4]
    assert pair.name == [["n0"] * 4, ["n1"] * 4]

    texts = [[torch.ones(1)], [torch.ones(3)]]
    (batch,) = StackedLoader(texts, collate_fn=lambda rows: nn.utils.rnn.pad_sequence(rows, batch_first=True))
    assert batch.tolist() == [[[1, 0, 0]], [[1, 1, 1]]]


@pytest.mark.parametrize("stop", [1, 6, 8, 12])
@pytest.mark.parametrize("name", LOADERS)
def test_a_loader_resumes_within_a_pass_and_after_it(name, stop):
    loader, seen, saved = LOADERS[name](), [], {}
    for epoch in range(3):
        for batch in loader:
            seen.append(batch)
            if len(seen) == stop:
                saved[epoch, stop] = loader.state_dict()
        saved[epoch + 1, len(seen)] = loader.state_dict()

    for (epoch, steps), state in saved.items():
        torch.save(state, file := io.BytesIO())
        resumed = LOADERS[name]()
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        assert plain(batch for _ in range(epoch, 3) for batch in resumed) == plain(seen[steps:])


def test_peeking_at_a_batch_does_not_shorten_the_next_pass():
    loader = StackedLoader(SHARDS, 2)
    held = iter(loader)
    next(held)
    assert len(list(loader)) == len(loader)


def regression():
    """Three unequal nodes, and the minimum of the mean over nodes of each node's mean loss."""
    generator = torch.Generator().manual_seed(0)
    x, y = torch.randn(2, 18, 2, generator=generator, dtype=torch.float64)
    sizes = torch.tensor([8, 4, 6])
    weights = sizes.double().rsqrt().repeat_interleave(sizes)[:, None]
    optimum = torch.linalg.lstsq(weights * x, weights * y).solution.T
    parts = zip(x.split(sizes.tolist()), y.split(sizes.tolist()), strict=True)
    return [TensorDataset(*part) for part in parts], optimum


def fit(comm):
    shards, _ = regression()
    model = nn.Linear(2, 2, bias=False, dtype=torch.float64)
    nn.init.zeros_(model.weight)
    if comm.stacked:
        model = torchgt.StackedModule(model, len(comm.nodes))
        loader = StackedComponentLoader(shards, 2, nodes=comm.nodes)
    else:
        loader = ComponentLoader(shards[comm.node], 2, node=comm.node)
    optimizer = torchgt.GTSAGA(model.parameters(), lr=0.12, num_components=loader.num_components, comm=comm)

    def backward(x, y):
        (model.loss(mse_loss, model(x), y) if comm.stacked else mse_loss(model(x), y)).backward()

    optimizer.initialize(lambda index: backward(*loader.component(index)))
    batches = torchgt.even_batches(loader, comm)
    for _ in range(70):
        for index, batch in batches:
            optimizer.zero_grad()
            backward(*batch)
            optimizer.step(index=index)
    return model.weight.detach().view(-1, 2, 2)


@pytest.mark.parametrize("mode", ["matrix", "processes", "blocks"])
def test_gt_saga_reaches_the_optimum_of_unequal_nodes(mode):
    weights = launch_one(mode, torchgt.topology.ring(3), fit)
    torch.testing.assert_close(torch.cat(weights), regression()[1].expand(3, 2, 2), atol=1e-7, rtol=0)


def test_gt_saga_states_what_its_table_costs(caplog):
    models = torchgt.StackedModule(nn.Linear(4, 1), 3)
    comm = torchgt.MatrixCommunicator(torchgt.topology.ring(3))
    counts = StackedComponentLoader(SHARDS, 2).num_components
    with caplog.at_level(logging.INFO, "torchgt"):
        optimizer = torchgt.GTSAGA(models.parameters(), num_components=counts, comm=comm)
    assert optimizer.table_bytes == (6 + 2 + 3) * 5 * 4
    assert "11 components of 5 numbers" in caplog.text


def test_gt_saga_refuses_a_table_that_cannot_fit():
    with pytest.raises(ValueError, match=r"GB.*GTSVRG.*larger components"):
        torchgt.GTSAGA(nn.Linear(1000, 1000).parameters(), num_components=10**9)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: split(DATASET, 204), ValueError, "203 samples.*fewer nodes"),
        (lambda: split(DATASET, 0), ValueError, "num_nodes"),
        (lambda: split(DATASET, 2, "sorted"), ValueError, "'label'"),
        (lambda: split(DATASET, 2, "dirichlet"), ValueError, "needs alpha"),
        (lambda: split(DATASET, 2, "dirichlet", alpha=0), ValueError, "alpha.*above 0"),
        (lambda: split(DATASET, 2, alpha=1), ValueError, "alpha has no effect"),
        (lambda: split(DATASET, 2, labels=LABELS), ValueError, "labels have no effect"),
        (lambda: split(DATASET, 2, seed=None), TypeError, "seed"),
        (lambda: split(DataLoader(DATASET), 2), TypeError, r"pass its \.dataset"),
        (lambda: split(range(4), 2, "label"), ValueError, "pass labels="),
        (lambda: split(range(4), 2, "label", labels=[0, 1]), ValueError, "each of 4 samples"),
        (lambda: split(range(4), 2, "label", labels=torch.eye(4)), ValueError, "one-hot"),
        (lambda: split(range(2), 2, "label", labels=[0, np.nan]), ValueError, "sample 1 is NaN"),
        (lambda: split(range(2), 2, "dirichlet", alpha=1, labels=[0, 0.5]), ValueError, "bin them"),
        (lambda: ComponentLoader([]), ValueError, "empty"),
        (lambda: ComponentLoader(DATASET, 0), ValueError, "batch_size"),
        (lambda: ComponentLoader(DATASET, 100).component(3), ValueError, "use 0 to 2"),
        (lambda: StackedLoader(DATASET), TypeError, "a data set for each node"),
        (lambda: StackedLoader([range(3), []]), ValueError, "node 1 is empty"),
        (lambda: StackedLoader(SHARDS, nodes=3), TypeError, "comm.nodes"),
        (lambda: StackedLoader(SHARDS, nodes=range(2, 4)), ValueError, "whole network"),
        (lambda: list(StackedLoader(SHARDS, collate_fn=list)), TypeError, "return tensors"),
        (lambda: list(StackedLoader(SHARDS, collate_fn=lambda _: torch.ones(7))), ValueError, "dimension 0"),
        (lambda: StackedComponentLoader(SHARDS, 4), ValueError, "node 2 has 6.*pad=True"),
        (lambda: StackedComponentLoader(SHARDS, 2).component(0), ValueError, "for each node"),
        (lambda: StackedComponentLoader(SHARDS, 2).component([2, 2, 2]), ValueError, "node 1 has no"),
        (
            lambda: LOADERS["components"]().load_state_dict(LOADERS["components"](node=1).state_dict()),
            ValueError,
            "each node its own state",
        ),
    ],
)
def test_bad_input_is_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()
