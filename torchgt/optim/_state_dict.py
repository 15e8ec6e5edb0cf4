"""An optimizer's state apart from any layout, and the checkpoint format that holds it."""

import contextlib
import copy
import dataclasses
import functools
import reprlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy

from .._utils._arguments import name_nodes
from .._utils._fingerprint import fingerprint
from .._utils._internals import pytree
from .._utils._memory import holds_values
from .._utils._sharding import UNSHARDED, describe, is_sharded
from ..comm._communicator import Communicator, network_of
from ..comm._protocol._notes import Notes
from ._engine._engine import Engine
from ._engine._restarts import Pending
from ._estimators._components import Components
from ._interface._layout import MASTER
from ._interface._local import is_local
from ._interface._store import assign
from ._interface._traits import traits_of
from ._interface._workspace import LINKS
from ._method import Method

FORMAT_VERSION = 1
KEY = "torchgt"
_PENDING = "edited", "frozen", "untrained"

Groups = Sequence[Mapping[str, Any]]

_brief = reprlib.Repr()
_brief.maxlist, _brief.maxstring = 16, 200


@dataclasses.dataclass
class State:
    """Everything that a run remembers. Loading, pickling and freezing all pass through this.

    Attributes:
        is_partial: Vectors that it lacks start at zero, where otherwise they would be an error.
        own: What the user has added to `optimizer.state`. With None, that stays as it is.
        shared: The names of the vectors that must be right on all nodes together.
        altered: The parameters for which those were edited in a state dict.
    """

    steps: int = 0
    params: dict[Tensor, dict[str, Any]] = dataclasses.field(default_factory=dict)
    values: dict[str, Any] = dataclasses.field(default_factory=dict)
    moved: bool = False
    is_partial: bool = False
    pending: Pending = dataclasses.field(default_factory=Pending)
    own: dict[Any, Any] | None = None
    shared: Collection[str] = ()
    altered: list[Tensor] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, engine: Engine | None) -> "State":
        """Holds views of the engine's tensors, not copies."""
        if engine is None:
            return cls()
        params: dict[Tensor, dict[str, Any]] = engine.store.views()
        for segment in engine.layout.segments:
            for param in segment.params:
                params[param].update(segment.state, cohort=engine.layout.cohorts[param])
        values, restarts = dict(engine.store.values), engine.restarts
        return cls(
            engine.steps,
            params,
            values,
            engine.schedule.moved,
            pending=restarts.pending,
            shared=restarts.shared,
        )

    def cohorts(self, params: Sequence[Tensor]) -> dict[Tensor, int]:
        """Each parameter's cohort, with a new one for those that have no state."""
        new = 1 + max((entry["cohort"] for entry in self.params.values()), default=-1)
        return {param: self.params[param]["cohort"] if param in self.params else new for param in params}

    def copy_into(self, engine: Engine) -> None:
        store, device = engine.store, engine.layout.device
        if LINKS in self.values and self.values[LINKS] != store.values.get(LINKS):
            raise ValueError(
                f"this state is from another topology, and {engine.name} keeps state for each link. Use the "
                "topology that saved it, or start a new optimizer"
            )
        for name in sorted(store.optional):
            if any(name in entry for entry in self.params.values()):
                store.optional[name](name)
        views = store.views()
        for segment in engine.layout.segments:
            for param in filter(self.params.__contains__, segment.params):
                saved, vectors = self.params[param], views[param]
                missing = [name for name in vectors if not isinstance(saved.get(name), Tensor)]
                needed = [name for name in missing if name not in store.counts and name != MASTER]
                if needed and not self.is_partial:
                    raise ValueError(f"this optimizer state is incomplete: a parameter has no {needed[0]!r}")
                assign(vectors, {name: saved[name] for name in vectors if name not in missing}, device)
                rest = {key: value for key, value in saved.items() if key not in (*vectors, "cohort", MASTER)}
                assign(segment.state, rest, device)
        assign(store.values, self.values, device)
        for count in store.counts.values():
            count.find_runs()
        engine.schedule.moved = self.moved
        engine.restarts.restart(self.altered)


def encode(state: State, groups: Groups, method: Method, comm: Communicator) -> dict[str, Any]:
    """A state dict of tensors and plain Python values, which `weights_only=True` can load."""
    params = [param for group in groups for param in group["params"]]
    number = {id(param): i for i, param in enumerate(params)}
    sharding = {i: describe(param) for i, param in enumerate(params) if is_sharded(param)}
    entries = {number[id(p)]: plain(entry) for p, entry in state.params.items() if id(p) in number}
    names = {name for entry in entries.values() for name in entry}
    fingerprints = {i: _fingerprint(entry, state.shared) for i, entry in entries.items()}
    for key, own in (state.own or {}).items():
        if id(key) in number and own:
            if taken := own.keys() & ({"cohort"} | names if number[id(key)] in entries else {"cohort"}):
                raise ValueError(f"{method.name} saves a {taken.pop()!r} of its own; give yours another name")
            entries.setdefault(number[id(key)], {}).update(plain(own))
    lists = {name: getattr(state.pending, name) for name in _PENDING}
    return {
        "state": entries,
        "param_groups": [plain({**g, "params": [number[id(p)] for p in g["params"]]}) for g in groups],
        KEY: {
            **origin(method.name, _options(method, comm), comm),
            "step": state.steps,
            "shapes": _shapes(params, state),
            "values": plain(state.values),
            "moved": state.moved,
            "names": sorted(names),
            "shared": list(state.shared),
            "fingerprints": fingerprints,
            "pending": {
                name: [number[id(p)] for p in each if id(p) in number] for name, each in lists.items()
            },
            "restarts": [state.pending.notes.history, state.pending.notes.due],
            "other_state": plain({k: v for k, v in (state.own or {}).items() if not isinstance(k, Tensor)}),
            **({"sharding": sharding} if sharding else {}),
            **local_numbers(params),
        },
    }


def local_numbers(params: Sequence[Tensor]) -> dict[str, list[int]]:
    numbers = [number for number, param in enumerate(params) if is_local(param)]
    return {"local": numbers} if numbers else {}


def shared_numbers(saved: Mapping[str, Any]) -> dict[int, int]:
    """From a state dict's number for each shared parameter to the one that it has on all nodes."""
    local = set(saved[KEY].get("local", ()))
    numbers = (number for group in saved["param_groups"] for number in group["params"] if number not in local)
    return {number: place for place, number in enumerate(numbers)}


def decode(
    saved: Any, groups: Groups, method: Method, comm: Communicator
) -> tuple[State, list[dict[str, Any]]]:
    """Check a state dict, and return its state and parameter groups in terms of our own parameters."""
    with reading(saved):
        check_origin(saved[KEY], method.name, comm)
        _check_method(saved[KEY], method, comm)
        return _decode(saved, groups)


@contextlib.contextmanager
def reading(saved: Any) -> Iterator[None]:
    """Around all that looks into a state dict, which may lack anything."""
    if not isinstance(saved, Mapping):
        raise TypeError(f"expected the dictionary from optimizer.state_dict(), got {type(saved).__name__}")
    if KEY not in saved:
        raise ValueError(
            f"this state does not say which node it belongs to (it has no {KEY!r} entry), so it is from "
            "another kind of optimizer, or passed through torch.distributed.checkpoint, which takes the "
            "nodes for replicas. Save each node's own state_dict(), or use torchgt.save_checkpoint"
        )
    try:
        yield
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(f"this optimizer state is incomplete or damaged ({error!r}); use another") from error


def origin(name: str, options: Mapping[str, Any], comm: Communicator) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "method": name,
        "options": options,
        "nodes": [comm.nodes.start, comm.nodes.stop],
        "num_nodes": comm.num_nodes,
        "topology": network_of(comm).weights.digest,
    }


def check_origin(about: Mapping[str, Any], name: str, comm: Communicator) -> None:
    if about["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"this state has format version {about['format_version']}, but this torchgt reads up to "
            f"{FORMAT_VERSION}; install the newer release that wrote it"
        )
    if about["method"] != name:
        raise ValueError(f"this state is of another method: {about['method']} saved it, not {name}")
    if about["num_nodes"] != comm.num_nodes and not network_of(comm).is_elastic:
        raise ValueError(
            f"this state is from a network of {about['num_nodes']} nodes, not {comm.num_nodes}. To change "
            "the size, use torchgt.load_checkpoint with regroup=True"
        )
    if (nodes := range(*about["nodes"])) != comm.nodes:
        raise ValueError(
            f"this state belongs to {name_nodes(nodes)}, but this is {name_nodes(comm.nodes)}. Nodes are not "
            "replicas: each must save and load its own state, as torchgt.save_checkpoint does"
        )


def _check_method(about: Mapping[str, Any], method: Method, comm: Communicator) -> None:
    reason = traits_of(method.rule).refuses.get("another_topology")
    is_same_topology = network_of(comm).weights.takes_state_of(about["topology"])
    if reason and not is_same_topology:
        raise ValueError(
            f"this state is from another topology, and {method.name} cannot take it: {reason}. Use the "
            "topology that saved it, or start a new optimizer"
        )
    options = _options(method, comm)
    if is_same_topology and "topology" in options:
        options["topology"] = about["topology"]
    if network_of(comm).is_elastic and "topology" in about["options"]:
        options["topology"] = about["options"]["topology"]
    check_options(about, options)


def check_options(about: Mapping[str, Any], options: Mapping[str, Any]) -> None:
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


def check_sizes(saved: Mapping[str, Any], groups: Groups) -> None:
    theirs, ours = ([len(group["params"]) for group in each] for each in (saved["param_groups"], groups))
    if theirs != ours:
        raise ValueError(
            f"this state is of another model: its parameter groups have sizes {theirs}, and this "
            f"optimizer's {ours}. Add any groups that were added before it was saved"
        )


def _decode(saved: Mapping[str, Any], groups: Groups) -> tuple[State, list[dict[str, Any]]]:
    about = saved[KEY]
    check_sizes(saved, groups)
    params = [param for group in groups for param in group["params"]]
    numbers = [number for group in saved["param_groups"] for number in group["params"]]
    param_of = dict(zip(numbers, params, strict=True))
    state = State(int(about["step"]), {}, dict(about["values"]), bool(about["moved"]))
    _decode_entries(saved, param_of, state)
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


def _decode_entries(saved: Mapping[str, Any], param_of: Mapping[int, Tensor], state: State) -> None:
    """The first release saved none of the keys that are optional here, and nothing of the user's own."""
    about = saved[KEY]
    state.own = copy.deepcopy(dict(about.get("other_state", {})))
    for number, entry in saved["state"].items():
        param, names = param_of[number], about.get("names", entry)
        ours = {name: value for name, value in entry.items() if name in names} if "cohort" in entry else {}
        if ours:
            if is_lazy(param):
                raise ValueError(
                    f"parameter {number} has state there, but is lazy here. Load the model's state first"
                )
            state.params[param] = ours
            if "fingerprints" in about and about["fingerprints"][number] != _fingerprint(
                ours, about["shared"]
            ):
                state.altered.append(param)
        if own := copy.deepcopy({name: value for name, value in entry.items() if name not in ours}):
            state.own[param] = pytree.tree_map_only(Tensor, functools.partial(_beside, param), own)
    lists = {name: [param_of[number] for number in each] for name, each in about.get("pending", {}).items()}
    untrained = [] if state.steps else list(state.params)
    state.pending = Pending(**{"untrained": untrained, **lists}, notes=Notes(*about.get("restarts", ())))


def _beside(param: Tensor, tensor: Tensor) -> Tensor:
    """A number stays where it is, as a step count does in torch."""
    return tensor.to(param.device) if tensor.ndim else tensor


def _fingerprint(entry: Mapping[str, Any], names: Collection[str]) -> list[int]:
    tensors = (each for each in map(entry.get, names) if isinstance(each, Tensor) and holds_values(each))
    return [int(fingerprint(each)) if each.itemsize >= 4 else 0 for each in tensors]


def _shapes(params: Sequence[Tensor], state: State) -> list[list[int] | None]:
    return [list(param.shape) if param in state.params else None for param in params]


def plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().clone()  # torch.save would write the whole buffer behind a view
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    return value.item() if getattr(value, "shape", None) == () else value  # a NumPy scalar
