"""The calls that make one step of any optimizer. No other module of the tests' support knows them."""

import torchgt
from torchgt import compose

TABLED = (torchgt.GTSAGA, torchgt.GTSAG, torchgt.DSA, compose.SAGA, compose.SAG)
ANCHORED = (torchgt.GTSVRG, torchgt.GTSARAH, compose.SVRG, compose.SARAH)
RESHUFFLED = (torchgt.DiffusionAVRG, compose.AVRG)


def take_step(
    optimizer,
    backward,
    k,
    *,
    index=0,
    style="plain",
    estimator=None,
    full_backward=None,
    component_backward=None,
    inner_steps=4,
    scaler=None,
    ready=lambda: None,
):
    """Take step k with one of torchgt's optimizers or torch's, and return what ``backward()`` returned.

    Args:
        backward: adds the gradient of this step's batch to ``.grad``.
        index: the batch's component, for the optimizers that ask for it.
        style: "plain" calls ``backward()`` and then ``step(index=...)``; "set_index" names the component
            first, as a framework would; "closure" hands ``backward`` to ``step()``. An optimizer that takes
            two gradients a step always gets the closure.
        estimator: that of a ``compose.Optimizer``, whose class does not show which calls it needs.
        full_backward: for the snapshot, every ``inner_steps`` steps. By default, ``backward``.
        component_backward: takes a component's number. If it is given, it fills the table before step 0.
        scaler: a ``GradScaler`` through which to step. It passes no index, so use "set_index" with it.
        ready: called just before the step's own gradient, as a snapshot may have moved the parameters.
    """
    kind = optimizer if estimator is None else estimator
    if isinstance(kind, TABLED) and component_backward and k == 0:
        optimizer.initialize(component_backward)
    if isinstance(kind, ANCHORED) and k % inner_steps == 0:
        optimizer.snapshot(full_backward or backward)
    ready()

    arguments = {}
    if isinstance(kind, TABLED) and style == "set_index":
        optimizer.set_index(index)
    elif isinstance(kind, TABLED + RESHUFFLED):
        arguments["index"] = index
    if isinstance(kind, ANCHORED + RESHUFFLED):
        return optimizer.step(backward, **arguments)  # which clears the gradients itself
    optimizer.zero_grad()
    if style == "closure":
        return optimizer.step(backward, **arguments)
    loss = backward()
    if scaler:
        scaler.step(optimizer)
        scaler.update()
    else:
        optimizer.step(**arguments)
    return loss
