"""The modes in which a network can run. No other module of the tests knows how to start one."""

import torchgt
from tests.support.harness import run_ranks

# "processes" has one node a rank; "blocks" spreads the nodes unevenly over three ranks.
MODES = ("processes", "simulate", "matrix", "blocks")


def launch(mode, jobs):
    """Run ``worker(comm, *args)`` for each job ``name: (topology, worker, *args)``.

    Returns, by name, a list with one result for each communicator. Real processes are started once for
    all the jobs, so their topologies must have the same size.
    """
    if mode in ("processes", "blocks"):
        (num_nodes,) = {job[0].num_nodes for job in jobs.values()}
        ranks = run_ranks(_run_jobs, num_nodes if mode == "processes" else 3, jobs, mode == "blocks")
        return {name: [results[name] for results in ranks] for name in jobs}
    run = {"simulate": _simulated, "matrix": _vectorised}[mode]
    return {name: run(*job) for name, job in jobs.items()}


def _simulated(topology, worker, *args):
    return torchgt.simulate(lambda comm: worker(comm, *args), topology)


def _vectorised(topology, worker, *args):
    return [worker(torchgt.MatrixCommunicator(topology), *args)]


def _run_jobs(rank, jobs, stacked):
    return {
        name: worker(torchgt.DistributedCommunicator(topology, stacked=stacked), *args)
        for name, (topology, worker, *args) in jobs.items()
    }
