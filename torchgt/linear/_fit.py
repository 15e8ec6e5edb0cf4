"""Fitting a linear model in one call."""

from collections.abc import Callable
from typing import Any, TypeVar

from .._utils._arguments import as_integer, check_choice
from ..comm import Communicator
from ..comm._default import resolve
from ._adfs import ADFS
from ._dsba import DSBA
from ._estimators import SVRG, Full
from ._models import LinearModel, check_model, check_nodes, count_samples
from ._solver import PARTS, Solver

Model = TypeVar("Model", bound=LinearModel)

METHODS = (*PARTS, "dsba", "adfs")
"""The names that `fit` takes."""


def fit(
    model: Model,
    method: str = "gt-saga",
    *,
    lr: float | None = None,
    epochs: int,
    comm: Communicator | None = None,
    callback: Callable[[int], object] | None = None,
    **options: Any,
) -> Model:
    """Fit `model` in place on every node, and return it.

    Args:
        method: One of `METHODS`.
        lr: The step size, which every method but "adfs" needs.
        epochs: Each is as many steps as the nodes have samples on average; with full gradients, one step.
        callback: Called with the epoch's number, from 1, as each ends.
        options: As for `Solver`, `DSBA` or `ADFS`, such as a `rule` of your own. By default "gt-svrg" takes a
            snapshot each epoch.

    Example:
        >>> import torch, torchgt
        >>> labels = (torch.arange(8) % 2).view(8, 1).expand(8, 20)  # each of 8 nodes sees one class
        >>> features = torch.randn(8, 20, 5) + 2 * labels[..., None]
        >>> comm = torchgt.MatrixCommunicator(torchgt.topology.ring(8))
        >>> model = fit(torchgt.linear.Logistic(features, labels, l2=0.1), lr=0.03, epochs=50, comm=comm)
        >>> bool(((model(features)[..., 0] > 0) == labels).double().mean() > 0.9)
        True
    """
    check_model(model)
    check_choice("method", method, METHODS)
    if (lr is None) != (method == "adfs"):
        raise TypeError(
            f"{method!r} " + ("needs lr, the step size" if lr is None else "has no step size; leave lr out")
        )
    comm, epochs = resolve(comm), as_integer("epochs", epochs, 0)
    check_nodes(model, comm)
    estimator = PARTS[method][0] if method in PARTS else None
    count_samples(model, comm)
    steps = 1 if estimator is Full else round(model.mean_count)
    if estimator is SVRG:
        options.setdefault("inner_steps", steps)
    solver: ADFS | DSBA | Solver
    if lr is None:
        solver = ADFS(model, comm=comm, **options)
    elif method == "dsba":
        solver = DSBA(model, lr, comm=comm, **options)
    else:
        solver = Solver(model, lr, method, comm=comm, **options)
    if callback is None:
        solver.run(epochs * steps)
    else:
        for epoch in range(1, epochs + 1):
            solver.run(steps)
            callback(epoch)
    return model
