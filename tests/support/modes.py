"""The modes in which a network can run, and the one way to start a worker in each."""

import torchgt
from tests.support.harness import run_ranks

# "processes" has one node a rank; "blocks" spreads the nodes unevenly over a few ranks.
# The first is one process, which compiles any kernels once for all the ranks that follow.
MODES = ("matrix", "simulate", "processes", "blocks")


def launch(mode, jobs):
    """Run ``worker(comm, *args)`` for each job ``name: (topology, worker, *args)``.

    Returns, by name, a list with one result for each communicator. Real processes are started once for
    all the jobs, so their topologies must have the same size, and workers and results must pickle.
    """
    if mode in ("processes", "blocks"):
        (num_nodes,) = {job[0].num_nodes for job in jobs.values()}
        size = num_nodes if mode == "processes" else min(3, num_nodes - 1)
        ranks = run_ranks(_run_jobs, size, jobs, mode == "blocks")
        return {name: [results[name] for results in ranks] for name in jobs}
    run = {"simulate": _simulated, "matrix": _vectorized}[mode]
    return {name: run(*job) for name, job in jobs.items()}


def launch_one(mode, topology, worker, *args):
    """The results of a single job."""
    return launch(mode, {"only": (topology, worker, *args)})["only"]


def whole_network(topology):
    """The "matrix" mode's communicator, for a test that steps every node itself."""
    return torchgt.MatrixCommunicator(topology)


def _simulated(topology, worker, *args):
    return torchgt.simulate(lambda comm: worker(comm, *args), topology)


def _vectorized(topology, worker, *args):
    return [worker(whole_network(topology), *args)]


def _run_jobs(rank, jobs, stacked):
    return {
        name: worker(torchgt.DistributedCommunicator(topology, stacked=stacked), *args)
        for name, (topology, worker, *args) in jobs.items()
    }
