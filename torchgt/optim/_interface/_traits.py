"""What a part says of itself."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import torch

from ..._utils._arguments import check_choice
from ...topology import Topology

Refusals = Mapping[Any, str]

_ABILITIES = "local_steps", "faults", "blocks", "fused", "open_network"
_FEATURES = (
    "local_steps faults nonlinear compressor biased_compressor gossip_rounds chebyshev schedule asymmetric "
    "unbalanced fastest push_sum another_topology open_network"
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traits:
    """What a rule or an estimator supports and needs, as its `declare()` returns it.

    Each name in a rule's `supports` is a promise:

    - "local_steps": `update` mixes streams, and writes to their `sent`, only when `step.ends_round` is true.
    - "faults": every stream whose sum matters is `conserved`. This also covers `on_failure="continue"`.
    - "open_network": its streams are the parameters and at most one more, which is `conserved`, and it needs
      no common step. Only the built-in rules have been tested there.
    - "blocks": `update` treats each column by itself, mixes a stream before it writes to its `sent`, and
      leaves `segment.state` alone. A large model is then updated a tile at a time, and `setup` is called once
      more for each tile. All tiles share the rule's scratch, and with a limit on the norm each is run more
      than once. `Compact` needs this too.
    - "fused": beyond "blocks", `update` runs the same torch operations at every step, leaves the learning
      rate to `step.descend`, and clips one direction, which does not depend on `x`. It may then be compiled.

    These are the features that `refuses` may name:

    - "local_steps", "gossip_rounds", "chebyshev", "compressor" and "faults": the option of that name.
    - "open_network", "push_sum" and "another_topology": a communicator from `connect`, `PushSum` around the
      rule, and loading a state that was saved on another topology.
    - "biased_compressor": one whose `unbiased` is false. "nonlinear": `max_grad_norm` or Adam.
    - "schedule", "asymmetric" and "unbalanced": weights that change, are not symmetric, or are not doubly
      stochastic. "fastest": such weights, with an eigenvalue below -1/2.

    Args:
        name: In errors and checkpoints. By default the name of its class.
        options: Settings that all nodes must agree on, and a checkpoint must match.
        supports: What a rule opts in to. A subclass that overrides `setup` or `update` must opt in again.
        refuses: For a feature, or a tuple of features that are used together, the reason and an alternative.
        dtype: The least precision that a rule's state needs.
        risk: `risk(topology, gossip_rounds)` gives the text of a warning about a rule, or None.
        under_push_sum: The `refuses`, `dtype` and `risk` that a rule adds inside `PushSum`.
        num_components: Of an estimator whose steps take `index=`.
        table: Whether that estimator keeps a vector for each component, which must fit in memory.
    """

    name: str = ""
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    supports: Collection[str] = ()
    refuses: Refusals = dataclasses.field(default_factory=dict)
    dtype: torch.dtype = torch.float32
    risk: Callable[[Topology, int], str | None] | None = None
    under_push_sum: "Traits | None" = None
    num_components: int | Sequence[int] | None = None
    table: bool = False

    def __post_init__(self) -> None:
        for ability in self.supports:
            check_choice("each of `supports`", ability, _ABILITIES)
        for feature in (feature for key in self.refuses for feature in features_of(key)):
            check_choice("each feature in `refuses`", feature, _FEATURES.split())


def features_of(key: Any) -> tuple[str, ...]:
    return key if isinstance(key, tuple) else (key,)


def traits_of(part: Any) -> Traits:
    """What `part` declares, less what was opted in to for another `setup` or `update` than its own."""
    traits, kind = part.declare(), type(part)
    declarer = next(each for each in kind.__mro__ if "declare" in vars(each))
    same = all(getattr(kind, name, None) is getattr(declarer, name, None) for name in ("setup", "update"))
    return dataclasses.replace(
        traits, name=traits.name or kind.__name__, supports=traits.supports if same else ()
    )
