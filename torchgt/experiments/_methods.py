"""From a method as a user names it to an optimizer, with whatever that needs beside a rate."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch

from ..comm import Communicator
from ..linear._models import LinearModel
from ..optim import GTLoCo
from ..optim._estimators._components import Components
from ..optim._interface._traits import traits_of
from ..optim._optimizer import DecentralizedOptimizer, engine_of, method_of
from ._problems._nodes import Nodes

Method = Callable[..., Any]


class AllReduce:
    """One of torch's own optimizers, on the mean of all nodes' gradients."""

    def __init__(self, method: Method, nodes: Nodes, lr: float | None) -> None:
        self._stacked = nodes.params
        self._own = [param.detach()[0].clone().requires_grad_() for param in nodes.params]
        self._inner = method(self._own, lr=lr)
        self.param_groups, self.size = self._inner.param_groups, sum(each.nbytes for each in self._own)

    @torch.no_grad()
    def step(self) -> None:
        for own, stacked in zip(self._own, self._stacked, strict=True):
            own.grad = None if stacked.grad is None else stacked.grad.mean(dim=0)
        self._inner.step()
        for own, stacked in zip(self._own, self._stacked, strict=True):
            stacked.copy_(own)


def _unwrap(method: Method) -> tuple[Any, dict[str, Any]]:
    return (method.func, method.keywords) if isinstance(method, functools.partial) else (method, {})


def _is_solver(method: Method) -> bool:
    """Whether it takes a linear model in place of parameters."""
    return list(inspect.signature(method).parameters)[:1] == ["model"]


def takes_rate(method: Method) -> bool:
    """All methods do, but for a solver that works out its own."""
    return not _is_solver(method) or "lr" in inspect.signature(method).parameters


def fixed_rate(method: Method) -> float | None:
    """The rate that the user has bound with `functools.partial`, if any."""
    return _unwrap(method)[1].get("lr")


def build(method: Method, nodes: Nodes, comm: Communicator, lr: float | None, seed: int) -> Any:
    kind, given = _unwrap(method)
    if kind is GTLoCo:
        return method(torch.optim.SGD(nodes.params, lr or 0), comm=comm)
    if getattr(kind, "__module__", "").startswith("torch.optim"):
        return AllReduce(method, nodes, lr)
    is_solver = _is_solver(method)
    if is_solver and (not isinstance(nodes.model, LinearModel) or nodes.batch_size > 1):
        raise ValueError("the solvers of torchgt.linear need Problem.linear, with a batch_size of 1")
    known = {"num_components": nodes.counts.tolist(), "buffers": nodes.model, "seed": seed}
    if given.get("method") == "gt-svrg":
        known["inner_steps"] = round(nodes.counts.mean())
    options = _wanted(method, known) | ({} if lr is None else {"lr": lr})
    if inspect.isclass(estimator := given.get("estimator")):
        options["estimator"] = estimator(**_wanted(estimator, known))
    optimizer = method(nodes.model if is_solver else nodes.params, comm=comm, **options)
    if not callable(getattr(optimizer, "step", None)):
        raise TypeError(f"a method must return an optimizer, but this one returned {optimizer!r}")
    if isinstance(optimizer, DecentralizedOptimizer):
        declared = traits_of(method_of(optimizer).estimator).num_components
        if declared is not None and Components(declared, comm).counts != known["num_components"]:
            raise ValueError(
                f"its estimator has num_components={declared}, which is not the nodes' number of batches. "
                "Leave that out, or pass the estimator's class, as in estimator=compose.SAGA"
            )
    return optimizer


def _wanted(function: Method, known: dict[str, Any]) -> dict[str, Any]:
    names = inspect.signature(function).parameters.keys() - _unwrap(function)[1].keys()
    return {name: value for name, value in known.items() if name in names}


def when_it_mixes(optimizer: Any) -> str:
    """When a method that has been run mixes its parameters, as the table says it."""
    if isinstance(optimizer, DecentralizedOptimizer) and (engine := engine_of(optimizer)):
        return ("after" if engine.mixes_after_step else "before") if engine.schedule.channels else "-"
    if isinstance(optimizer, AllReduce):
        return "all-reduce"
    return "rounds" if isinstance(optimizer, GTLoCo) else "-"
