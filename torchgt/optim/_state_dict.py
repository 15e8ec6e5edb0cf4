"""An optimizer's state apart from any layout, and the checkpoint format that holds it."""

import copy
import dataclasses
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from .._utils._arguments import name_nodes
from .._utils._sharding import UNSHARDED, describe, is_sharded
from ..comm._communicator import Communicator, network_of
from ._engine._engine import Engine
from ._estimators._components import Components
from ._interface._store import assign
from ._interface._traits import traits_of
from ._method import Method

FORMAT_VERSION = 1
KEY = "torchgt"

Groups = Sequence[Mapping[str, Any]]

_brief = reprlib.Repr()
_brief.maxlist, _brief.maxstring = 16, 200


@dataclasses.dataclass
class State:
    """Everything that a run remembers. Loading, pickling and freezing all pass through this.

    Attributes:
        is_partial: Vectors that it lacks start at zero, where otherwise they would be an error.
    """

    steps: int = 0
    params: dict[Tensor, dict[str, Any]] = dataclasses.field(default_factory=dict)
    values: dict[str, Any] = dataclasses.field(default_factory=dict)
    moved: bool = False
    is_partial: bool = False

    @classmethod
    def of(cls, engine: Engine | None) -> "State":
        """Holds views of the engine's tensors, not copies."""
        if engine is None:
            return cls()
        params: dict[Tensor, dict[str, Any]] = engine.store.views()
        for segment in engine.layout.segments:
            for param in segment.params:
                params[param].update(segment.state, cohort=engine.layout.cohorts[param])
        return cls(engine.steps, params, dict(engine.store.values), engine.moved)

    def cohorts(self, params: Sequence[Tensor]) -> dict[Tensor, int]:
        """Each parameter's cohort, with a new one for those that have no state."""
        new = 1 + max((entry["cohort"] for entry in self.params.values()), default=-1)
        return {param: self.params[param]["cohort"] if param in self.params else new for param in params}

    def copy_into(self, engine: Engine) -> None:
        store, device = engine.store, engine.layout.device
        for name in sorted(store.optional):
            if any(name in entry for entry in self.params.values()):
                store.vector(name)
        views = store.views()
        for segment in engine.layout.segments:
            for param in filter(self.params.__contains__, segment.params):
                saved, vectors = self.params[param], views[param]
                missing = [name for name in vectors if not isinstance(saved.get(name), Tensor)]
                if missing and not self.is_partial:
                    raise ValueError(f"this optimizer state is incomplete: a parameter has no {missing[0]!r}")
                assign(vectors, {name: saved[name] for name in vectors if name not in missing}, device)
                rest = {key: value for key, value in saved.items() if key not in vectors and key != "cohort"}
                assign(segment.state, rest, device)
        assign(store.values, self.values, device)
        engine.moved = self.moved


def encode(state: State, groups: Groups, method: Method, comm: Communicator) -> dict[str, Any]:
    """A state dict of tensors and plain Python values, which `weights_only=True` can load."""
    params = [param for group in groups for param in group["params"]]
    number = {id(param): i for i, param in enumerate(params)}
    sharding = {i: describe(param) for i, param in enumerate(params) if is_sharded(param)}
    return {
        "state": {number[id(p)]: _plain(entry) for p, entry in state.params.items() if id(p) in number},
        "param_groups": [_plain({**g, "params": [number[id(p)] for p in g["params"]]}) for g in groups],
        KEY: {
            "format_version": FORMAT_VERSION,
            "method": method.name,
            "options": _options(method, comm),
            "nodes": [comm.nodes.start, comm.nodes.stop],
            "num_nodes": comm.num_nodes,
            "topology": network_of(comm).weights.digest,
            "step": state.steps,
            "shapes": _shapes(params, state),
            "values": _plain(state.values),
            "moved": state.moved,
            **({"sharding": sharding} if sharding else {}),
        },
    }


def decode(
    saved: Any, groups: Groups, method: Method, comm: Communicator
) -> tuple[State, list[dict[str, Any]]]:
    """Check a state dict, and return its state and parameter groups in terms of our own parameters."""
    if not isinstance(saved, Mapping):
        raise TypeError(f"expected the dictionary from optimizer.state_dict(), got {type(saved).__name__}")
    if KEY not in saved:
        raise ValueError(
            f"this state does not say which node it belongs to (it has no {KEY!r} entry), so it is from "
            "another kind of optimizer, or passed through torch.distributed.checkpoint, which takes the "
            "nodes for replicas. Save each node's own state_dict(), or use torchgt.save_checkpoint"
        )
    try:
        _check_origin(saved[KEY], method, comm)
        return _decode(saved, groups)
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(f"this optimizer state is incomplete or damaged ({error!r}); use another") from error


def _check_origin(about: Mapping[str, Any], method: Method, comm: Communicator) -> None:
    if about["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"this state has format version {about['format_version']}, but this torchgt reads up to "
            f"{FORMAT_VERSION}; install the newer release that wrote it"
        )
    if about["method"] != method.name:
        raise ValueError(f"this state is of another method: {about['method']} saved it, not {method.name}")
    if about["num_nodes"] != comm.num_nodes:
        raise ValueError(
            f"this state is from a network of {about['num_nodes']} nodes, not {comm.num_nodes}. To change "
            "the size, use torchgt.load_checkpoint with regroup=True"
        )
    if (nodes := range(*about["nodes"])) != comm.nodes:
        raise ValueError(
            f"this state belongs to {name_nodes(nodes)}, but this is {name_nodes(comm.nodes)}. Nodes are not "
            "replicas: each must save and load its own state, as torchgt.save_checkpoint does"
        )
    reason = traits_of(method.rule).refuses.get("another_topology")
    if reason and about["topology"] != network_of(comm).weights.digest:
        raise ValueError(
            f"this state is from another topology, and {method.name} cannot take it: {reason}. Use the "
            "topology that saved it, or start a new optimizer"
        )
    options = _options(method, comm)
    for name in {**options, **about["options"]}:
        if (theirs := about["options"].get(name)) != options.get(name):
            raise ValueError(
                f"this state was saved with {name}={_brief.repr(theirs)}, but this optimizer has "
                f"{_brief.repr(options.get(name))}; build it with the options that saved the state"
            )


def _options(method: Method, comm: Communicator) -> dict[str, Any]:
    """What a checkpoint must match: all that nodes agree on, and each node's own number of components."""
    options = method.options(network_of(comm))
    if (declared := traits_of(method.estimator).num_components) is None:
        return options
    counts = Components(declared, comm).counts
    return {**options, "num_components": counts[0] if len(set(counts)) == 1 else list(counts)}


def _decode(saved: Mapping[str, Any], groups: Groups) -> tuple[State, list[dict[str, Any]]]:
    about = saved[KEY]
    theirs, ours = ([len(group["params"]) for group in each] for each in (saved["param_groups"], groups))
    if theirs != ours:
        raise ValueError(
            f"this state is of another model: its parameter groups have sizes {theirs}, and this "
            f"optimizer's {ours}. Add any groups that were added before it was saved"
        )
    params = [param for group in groups for param in group["params"]]
    numbers = [number for group in saved["param_groups"] for number in group["params"]]
    param_of = dict(zip(numbers, params, strict=True))
    entries = {param_of[number]: dict(entry) for number, entry in saved["state"].items()}
    state = State(int(about["step"]), entries, dict(about["values"]), bool(about["moved"]))
    for number, (there, here) in enumerate(zip(about["shapes"], _shapes(params, state), strict=True)):
        if (there is None) != (here is None):
            raise KeyError(f"the state of parameter {number}")
        if there != here:
            raise ValueError(
                f"this state is of another model: parameter {number} has shape {there} there, {here} here"
            )
    for number, param in enumerate(params):
        if (saved_as := about.get("sharding", {}).get(number, UNSHARDED)) != describe(param):
            raise ValueError(
                f"this state is of another sharding: parameter {number} is {saved_as} there, and "
                f"{describe(param)} here. Each rank must load the state that it saved, on the same mesh"
            )
    state.cohorts(params)
    pairs = zip(groups, saved["param_groups"], strict=True)
    return state, [{**group, **copy.deepcopy(dict(new)), "params": group["params"]} for group, new in pairs]


def _shapes(params: Sequence[Tensor], state: State) -> list[list[int] | None]:
    return [list(param.shape) if param in state.params else None for param in params]


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().clone()  # torch.save would write the whole buffer behind a view
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return value.item() if getattr(value, "shape", None) == () else value  # a NumPy scalar
