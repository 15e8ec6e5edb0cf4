"""Every node takes the same number of steps, or every node hears why not."""

import re

import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset

import torchgt
from tests.support.harness import run_ranks
from torchgt import even_batches
from torchgt.data import ComponentLoader, StackedLoader


class Stream(IterableDataset):
    """Has no length."""

    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items)


class Claims(Stream):
    """Has a length that may be wrong."""

    def __len__(self):
        return 3


def train(rank, unsized):
    comm, loader = torchgt.DistributedCommunicator(), range([2, 5, 1][rank])
    loader = DataLoader(Stream(loader) if rank in unsized else loader, batch_size=None)
    x = torch.zeros(1, requires_grad=True)
    optimizer = torchgt.GTSGD([x], lr=0.1, comm=comm)
    batches, seen = even_batches(loader, comm), []
    for _ in range(2):
        for batch in batches:
            seen.append(batch)
            x.grad = x.detach() - batch
            optimizer.step()
    comm.close()  # checks that all took the same steps
    return seen, len(batches) if hasattr(batches, "__len__") else None


@pytest.mark.parametrize("unsized", [(), (1,), (0, 1, 2)], ids=str)
def test_shorter_loaders_start_again_while_exchanges_are_in_flight(unsized):
    seen, lengths = zip(*run_ranks(train, 3, unsized), strict=True)
    assert seen == ([0, 1, 0, 1, 0] * 2, [0, 1, 2, 3, 4] * 2, [0] * 10)
    assert set(lengths) == {None if unsized else 5}


def meet_faults(rank):
    faulty = [[], Stream([]), iter([1]), 7, [DataLoader([1])], Stream(iter([1])), Stream(map(int, "1x"))]
    errors = []
    for loader in faulty:
        with pytest.raises((ValueError, TypeError, RuntimeError)) as caught:
            list(even_batches(loader if rank == 1 else range(3)))
        errors.append(str(caught.value))
    return errors, list(even_batches(range(rank + 1)))


def test_a_fault_on_one_node_raises_on_all_and_leaves_them_in_step():
    (first, short), (second, long) = run_ranks(meet_faults, 2)
    causes = ["is empty", "is empty", "is an iterator", "is not iterable", "is a list", "gave nothing"]
    for error, cause in zip(first, [*causes, "raised an exception"], strict=True):
        assert f"node 1 {cause}" in error
    assert first[:-1] == second[:-1] and "invalid literal" in second[-1]
    assert (short, long) == ([0, 0], [0, 1])


def load_stacked(rank):
    comm = torchgt.DistributedCommunicator(torchgt.topology.ring(4), stacked=True)
    loader = StackedLoader([range(2 + 4 * rank)] * len(comm.nodes), 2)
    return [tuple(batch.shape) for batch in even_batches(loader, comm)]


def test_processes_with_stacked_nodes_are_evened_too():
    assert run_ranks(load_stacked, 2) == [[(2, 2)] * 3] * 2


def test_one_process_gets_its_loader_as_it_is():
    comm = torchgt.MatrixCommunicator(torchgt.topology.ring(3))
    assert list(even_batches("abc")) == list(even_batches(Stream("abc"), comm)) == ["a", "b", "c"]


def test_a_length_that_would_drop_batches_is_refused_and_one_too_large_is_filled():
    assert "".join(even_batches(Claims("ab"))) == "aba"
    with pytest.raises(ValueError, match="more than the 3 batches"):
        list(even_batches(Claims("abcd")))


def test_a_loader_that_was_cut_short_resumes_between_passes():
    def worker(comm):
        loader, resumed = (ComponentLoader(range(5 + 2 * comm.node)) for _ in range(2))
        list(even_batches(loader))
        resumed.load_state_dict(loader.state_dict())
        return [[index for index, _ in even_batches(source)] for source in (loader, resumed)]

    for continued, resumed in torchgt.simulate(worker, torchgt.topology.ring(2)):
        assert continued == resumed and len(resumed) == 7


def skip_on_one_node(rank):
    comm = torchgt.DistributedCommunicator()
    with pytest.raises(ValueError) as caught:
        even_batches("ab", comm) if rank else comm.average(1.0)
    return str(caught.value)


def test_calling_it_on_some_nodes_only_is_reported():
    for error in run_ranks(skip_on_one_node, 2):
        assert re.search("even_batches[^;]* on node 1", error)


class Noisy(torch.utils.data.Dataset):
    """Draws from the global generator, as augmentation does."""

    def __init__(self, size):
        self.size = size

    def __len__(self):
        return self.size

    def __getitem__(self, index):
        return index + torch.rand(())


class Cursor:
    """Saves its position, as the loaders of other libraries do."""

    def __init__(self, size):
        self.size, self.start, self.at = size, 0, 0

    def __len__(self):
        return self.size

    def __iter__(self):
        self.at, self.start = self.start, 0
        while self.at < self.size:
            self.at += 1
            yield self.at

    def state_dict(self):
        return {"at": self.at}

    def load_state_dict(self, state):
        self.start = state["at"]


LOADERS = {
    "list": lambda size: list(range(size)),
    "shuffled": lambda size: DataLoader(Noisy(size), shuffle=True),
    "own generator": lambda size: DataLoader(range(size), shuffle=True, generator=torch.Generator()),
    "unsized": lambda size: DataLoader(Stream(range(size))),
    "ours": lambda size: ComponentLoader(range(size)),
    "ours, saved alone": lambda size: ComponentLoader(range(size)),
    "another library's, saved alone": Cursor,
}


@pytest.mark.parametrize("name", LOADERS)
def test_a_run_resumes_from_any_batch_of_a_pass(tmp_path, name):
    def run(comm, folder):
        torch.manual_seed(0)
        batches = even_batches(loader := LOADERS[name]([5, 2][comm.node]), comm)
        state = {"data": loader if name.endswith("alone") else batches}
        values = torchgt.load_checkpoint(folder, state)
        seen = values.get("seen", [])
        for epoch in range(values.get("epoch", 0), 2):
            for batch in even_batches(loader, comm) if name.endswith("alone") else batches:
                seen.append((epoch, str(batch), torch.rand(()).item()))
                if not values:
                    torchgt.save_checkpoint(folder, {**state, "seen": seen, "epoch": epoch}, keep=None)
        return seen

    whole = torchgt.simulate(lambda comm: run(comm, tmp_path), torchgt.topology.ring(2))
    assert [*map(len, whole), len(list(tmp_path.iterdir()))] == [10, 10, 10]
    for folder in sorted(tmp_path.iterdir())[:6]:
        assert torchgt.simulate(lambda comm, at=folder: run(comm, at), torchgt.topology.ring(2)) == whole


def test_a_place_is_refused_by_a_pass_of_another_length_and_forgotten_once_the_pass_is_left():
    batches = even_batches("abc")
    for _ in batches:
        within = batches.state_dict()
        break
    with pytest.raises(ValueError, match="within a pass of 3 batches, but a pass now has 4"):
        even_batches("abcd").load_state_dict(within)
    for state, expected in ((batches.state_dict(), "abc"), (within, "bc")):
        batches.load_state_dict(state)
        assert ["".join(batches), "".join(batches)] == [expected, "abc"]


@pytest.mark.parametrize("name", ["list", "ours", "ours, saved alone"])
def test_a_refused_load_leaves_an_open_loop_as_it_was(tmp_path, name):
    batches = even_batches(loader := LOADERS[name](3))
    state = {"data": loader if name.endswith("alone") else batches}
    torchgt.save_checkpoint(tmp_path, {**state, "other": ComponentLoader(range(1))})
    for _ in batches:
        with pytest.raises(ValueError, match="'other' refused"):
            torchgt.load_checkpoint(tmp_path, {**state, "other": ComponentLoader(range(2))})
    assert len(list(batches)) == 3
