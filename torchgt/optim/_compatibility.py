"""Refusing what would be unstable, miss the optimum or not fit, from what the parts declare."""

import logging

from .._utils._memory import memory_of
from .._utils._warn import warn
from ..comm._communicator import Communicator, network_of
from ..comm._protocol._network import Network
from ..compression import Compact
from ._estimators._components import Components
from ._interface._layout import Layout
from ._interface._traits import Refusals, Traits, features_of, traits_of
from ._method import Method

_LOWEST_EIGENVALUE = -0.5  # tracking is stable for lr L < (1 + this)^2 / 2
_WARNING_EIGENVALUE = -2 / 3  # there, that limit is a ninth of what lazy weights allow

_UNLESS_SUPPORTED = {
    "local_steps": "it has no form with local_steps that is known to be exact. Use GTSGD or GTSAGA on an "
    "undirected graph, or leave local_steps out",
    "faults": "it cannot recover from a lost message. Use GTSGD or DSGD",
    "open_network": "its update is exact only if all nodes take every step together. Use GTAdamW, GTSGD, "
    "DSGD, GTSAGA or GTSVRG",
}
_ONE_MATRIX = (
    "the coefficients come from the real eigenvalues of one symmetric matrix. Use a fixed undirected graph, "
    "or plain gossip_rounds"
)
_BY_THE_CHANNELS: Refusals = {
    ("open_network", "blocking"): "a step there never waits for a neighbor's message. Leave it out",
    ("open_network", "local_steps"): "a node there already sends only what its links can carry. Leave it out",
    ("open_network", "gossip_rounds"): "that needs all nodes to take every round together. Leave it out",
    ("open_network", "direct"): "the rounding would be used many times over. Use DSGD with the compressor",
    ("open_network", "one_bit"): "its parameters take turns by the round, and there are no rounds. Use "
    "Compact(bits=3), or Quantize",
    ("chebyshev", "schedule"): _ONE_MATRIX,
    ("chebyshev", "asymmetric"): _ONE_MATRIX,
    ("compressor", "gossip_rounds"): "more rounds cost the bytes that fewer bits save. Use more bits",
    ("compressor", "unbalanced"): "compression is known to be exact only on doubly stochastic weights. Use "
    "GTSGD on an undirected graph or on the default topology",
    ("biased_compressor", "direct"): "a biased compressor makes it diverge or drift. Use "
    "Quantize(stochastic=True), or GTSGD, which takes any",
    ("compressor", "faults"): "after a lost message the two ends hold different references. Leave it out; "
    "local_steps does work",
    ("compact", "local_steps"): "it keeps no copy of the parameters that were sent. Use Quantize",
    ("compact", "blocking"): "it sends only between steps. Leave that out, or use Quantize",
    ("compact", "whole"): "it does not declare that it can run a block of columns at a time. Use Quantize",
    ("gossip_rounds", "faults"): "only a step's first round can recover from a loss. Leave it out",
}


def check(method: Method, comm: Communicator) -> None:
    traits, used = traits_of(method.rule), _features(method, network_of(comm))
    lacking = {name: reason for name, reason in _UNLESS_SUPPORTED.items() if name not in traits.supports}
    method.rule.check(comm.topology, method.name)
    declared = traits.refuses, traits_of(method.estimator).refuses, method.transform.refuses
    for refusals in (lacking, *declared, _BY_THE_CHANNELS):
        for key, reason in refusals.items():
            if all(names := [used.get(feature, "") for feature in features_of(key)]):
                raise ValueError(f"{method.name} cannot take {' with '.join(names)}: {reason}")
    if traits.risk and (risk := traits.risk(comm.topology, method.exchange.rounds)):
        warn(f"{method.name} {risk}")
    if "fastest" in traits.refuses and not (method.exchange.chebyshev or _steps_first(traits)):
        lowest = (network_of(comm).weights.troubling_eigenvalue or 0) ** method.exchange.rounds
        if lowest < _WARNING_EIGENVALUE:
            warn(
                f"{method.name} is unstable on these mixing weights, which have an eigenvalue of "
                f"{lowest:.2f}, unless lr is below {(1 + lowest) ** 2 / 2:.2g} divided by the loss's largest "
                "curvature. Use weights='lazy', which is (I + W) / 2 and raises that limit to at least 0.5"
            )


def takes_nonlinear(method: Method, network: Network) -> bool:
    """Whether the method would have accepted `max_grad_norm`."""
    keys = (key for part in (method.rule, method.estimator) for key in traits_of(part).refuses)
    asks = [set(features_of(key)) - {"nonlinear"} for key in keys if "nonlinear" in features_of(key)]
    return not asks or not any(map(set(_features(method, network)).issuperset, asks))


def _steps_first(traits: Traits) -> bool:
    return bool(traits.options.get("adapt_then_combine"))


def _features(method: Method, network: Network) -> dict[str, str]:
    """The user's words for each feature that is in use."""
    exchange, weights, compressor = method.exchange, network.weights, method.exchange.compressor
    traits = traits_of(method.rule)
    cares = any("fastest" in features_of(key) for key in traits.refuses)  # spares others the eigenvalues
    # Stepping before mixing is stable on them, so there only the name refuses them, not the spectrum.
    is_fastest = weights.fastest or (cares and not _steps_first(traits) and weights.is_tuned_for_gossip)
    unstable = is_fastest and not exchange.chebyshev
    if unstable and weights.period == 1:
        unstable = weights.spectrum_bounds[0] ** exchange.rounds < _LOWEST_EIGENVALUE
    features = {
        "compact": isinstance(compressor, Compact) and "Compact",
        "one_bit": isinstance(compressor, Compact) and compressor.bits == 1 and "Compact(bits=1)",
        "open_network": network.is_open and "an open network",
        "blocking": _steps_first(traits) and "adapt_then_combine",
        "whole": "blocks" not in traits.supports and "this rule",
        "local_steps": method.local_steps > 1 and "local_steps",
        "faults": network.conditions and "faults or on_failure='continue'",
        "nonlinear": method.transform.nonlinear,
        "compressor": compressor and "a compressor",
        "biased_compressor": compressor and not compressor.unbiased and f"this {type(compressor).__name__}",
        "direct": exchange.direct and "no references",
        "gossip_rounds": exchange.rounds > 1 and "gossip_rounds",
        "chebyshev": exchange.chebyshev and "chebyshev=True",
        "schedule": weights.period > 1 and "a schedule",
        "asymmetric": not weights.symmetric and "weights that are not symmetric",
        "unbalanced": not weights.doubly_stochastic and "weights that are not doubly stochastic",
        "fastest": unstable and "'fastest' weights",
    }
    return {feature: str(words) for feature, words in features.items() if words}


def check_sharded(method: Method, network: Network) -> None:
    if network.is_open:
        raise ValueError(
            f"{method.name} cannot take a sharded model on an open network, as each shard would wait for its "
            "neighbors at other steps. Use GTLoCo"
        )
    if method.estimator.calls_closure:
        raise ValueError(
            f"{method.name} cannot take a sharded model: it takes gradients at other parameters than the "
            "present ones, and FSDP may go on using those that it gathered for an earlier forward pass. Use "
            "GTAdamW or GTSGD"
        )


def check_table(components: Components, layout: Layout) -> None:
    needed, memory = components.total * layout.size * layout.dtype.itemsize, memory_of(layout.device)
    cost = (
        f"the gradient table takes {needed / 1e9:,.3g} GB ({components.total:,} components of "
        f"{layout.size:,} numbers)"
    )
    if needed > memory:
        raise ValueError(
            f"{cost}, but {layout.device} has {memory / 1e9:,.3g} GB of memory. Use GTSVRG, which keeps no "
            "table, or fewer and larger components (fixed mini-batches)"
        )
    logging.getLogger("torchgt").info(cost)
