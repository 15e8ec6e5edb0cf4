"""ADFS: accelerated coordinate descent on the dual problem, one edge at a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from .._utils._arguments import as_integer
from ..comm import Communicator
from ..comm._communicator import network_of
from ..comm._default import resolve
from ..optim._state_dict import FORMAT_VERSION, KEY
from ..topology._directed import require_fixed
from ..topology._limits import check_dense
from ..topology._spectrum import is_symmetric
from ._models import LinearModel, check_model, check_nodes, problem_of, rows_of


class ADFS:
    """An accelerated proximal method with no step size to choose. It runs in one process only.

    Each sample is a vertex joined to its node, and every vertex k holds x_k = v_k = 0 at first. An event
    draws one edge (k, l), with probability p. With S = `l2` at a node and the loss's smoothness at a sample:

        everywhere:  x = (x + rho v) / (1 + rho),    v = (1 - rho) v + rho x
        d = eta (x_k / S_k - x_l / S_l),    which on a sample's edge then goes through its proximal map
        v_k -= d,    v_l += d,    x_k -= gain d,    x_l += gain d;    node k's model is v_k / l2

    rho, eta, gain and p follow from the graph and the data. It is not a `torch.optim.Optimizer`.

    Args:
        model: A `LeastSquares`, `Logistic` or `Softmax` with `l2 > 0` and `intercept=False`, at zero. Each
            step overwrites its coefficients.
        comm: A `MatrixCommunicator` on a fixed undirected graph, whose weights are ignored; or a single node.
        seed: The seed for drawing edges.

    Example:
        >>> import torch, torchgt
        >>> x = torch.ones(4, 10, 1)  # 4 nodes with 10 samples each
        >>> model = torchgt.linear.LeastSquares(x, 3 * x, l2=0.5, intercept=False)
        >>> solver = ADFS(model, comm=torchgt.MatrixCommunicator(torchgt.topology.ring(4)))
        >>> for _ in range(300):
        ...     solver.step()
        >>> model.coefficients.detach().flatten().round(decimals=3)
        tensor([2., 2., 2., 2.])

    Cost: an event on a link sends one vector each way, which `comm.bytes_sent` counts. It computes on the
    CPU in float64, with a copy of the data unless they are so already. The authors draw links uniformly;
    here each edge is drawn as often as makes rho largest.

    Reference: Hendrikx, Bach and Massoulie (2019).
    """

    def __init__(self, model: LinearModel, *, comm: Communicator | None = None, seed: int = 0) -> None:
        check_model(model)
        self.comm, self._model, self._seed = resolve(comm), model, as_integer("seed", seed, 0)
        _check(model, self.comm)
        problem = problem_of(model)
        features = problem.features.converted(lambda values: values.cpu().double())
        squares = features.squared_norms().numpy()
        self._features, self._targets = features, _array(problem.targets)
        # A node's loss is the sum of its samples' over this, so that every sample counts equally.
        self._squares, self._count = squares, sum(model.counts) / len(model.counts)
        self._plan(problem.curvature * squares / self._count, model.l2)
        self._nodes = _Vertices(rows_of(model).shape, 1, self._decay)
        # A sample's x and v stay multiples of its features, so it keeps only the factors.
        self._samples = _Vertices(self._targets.shape, 2, self._decay)
        self._steps = self._events = 0

    def _plan(self, smoothness: np.ndarray, l2: float) -> None:
        """The constants of each edge: first the samples', then the links."""
        owners, samples = smoothness.nonzero()  # padding, like any row of zeros, has no gradient
        links = network_of(self.comm).weights.links
        first, second = sparse.triu(links, format="csr").nonzero()
        values, vectors = np.linalg.eigh(np.diag(links.sum(axis=1)) - links.toarray())
        inverse = vectors[:, 1:] / values[1:] @ vectors[:, 1:].T
        resistance = inverse[first, first] + inverse[second, second] - 2 * inverse[first, second]
        gap = values[1] if len(values) > 1 else 1.0

        kappa = 1 + smoothness.sum(axis=1) / l2
        own, lag = smoothness[owners, samples], kappa.max() / kappa[owners]
        # Each edge asks for rho <= p / cost. The proximal map also needs eta below the sample's smoothness.
        on_samples = np.maximum(np.sqrt(2 * lag * (1 + own / l2)), lag / 0.49)
        cost = np.concatenate([on_samples, np.sqrt(4 * kappa.max() * resistance / gap)])
        rho = 1 / cost.sum()
        self._decay, self._thresholds = (1 - rho) / (1 + rho), (rho * cost).cumsum()[:-1]
        self._eta = np.concatenate([2 * own * lag, np.full(len(first), 2 * l2 * kappa.max() / gap)]) / cost
        self._gain = np.concatenate([np.ones(len(own)), resistance]) / cost
        self._ends = np.concatenate([[owners, samples], [first, second]], axis=1).T
        self._smoothness, self._l2 = own, l2

    @torch.no_grad()
    def step(self) -> None:
        """Run events until as many have fallen on samples as there are nodes. Those on links are extra."""
        network_of(self.comm).check_usable()
        rows = rows_of(self._model)
        if not self._model.coefficients.requires_grad:
            raise ValueError("the model's coefficients are frozen, so there is nothing to fit")
        if not self._events and rows.any():
            raise ValueError(
                "ADFS can only start from zero, but the model's coefficients are not. Zero them, or to "
                "resume a run, call load_state_dict first"
            )
        generator, remaining = np.random.default_rng([self._seed, self._steps]), len(rows)
        while remaining:
            for edge in self._thresholds.searchsorted(generator.random(remaining), side="right").tolist():
                self._events += 1
                if edge < len(self._smoothness):
                    self._compute(edge, *self._ends[edge].tolist())
                    remaining -= 1
                else:
                    self._communicate(edge, *self._ends[edge].tolist())
        self._steps += 1
        rows.copy_(torch.from_numpy(self._nodes.v(self._events) / self._l2))

    def run(self, steps: int) -> None:
        """Call `step()` this many times."""
        for _ in range(as_integer("steps", steps, 0)):
            self.step()

    def _communicate(self, edge: int, node: int, other: int) -> None:
        nodes, now = self._nodes, self._events
        change = (nodes.x(node, now) - nodes.x(other, now)) * (self._eta[edge] / self._l2)
        _transfer(nodes, node, change, nodes, other, change, self._gain[edge])
        self.comm.bytes_sent += 2 * change.nbytes

    def _compute(self, edge: int, node: int, sample: int) -> None:
        at, now, eta, smoothness = (node, sample), self._events, self._eta[edge], self._smoothness[edge]
        features, square, count = self._features.row(*at), self._squares[at], self._count
        x = self._samples.x(at, now)
        v = 2 * self._samples.center[at] - x
        scores = self._nodes.x(node, now) @ features / self._l2 + square * (v / eta - x / smoothness)
        slopes = problem_of(self._model).prox(
            scores, self._targets[at], (1 / eta - 1 / smoothness) * square / count
        )
        change = slopes / count - v
        _transfer(self._nodes, node, change[:, None] * features, self._samples, at, change, self._gain[edge])

    def state_dict(self) -> dict[str, Any]:
        """A copy of the whole network's state, which `torch.load(weights_only=True)` can read."""
        about = {"format_version": FORMAT_VERSION, "method": "ADFS", "seed": self._seed, "step": self._steps}
        return {
            KEY: {**about, "events": self._events},
            "nodes": self._nodes.tensors(),
            "samples": self._samples.tensors(),
        }

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Resume bit for bit, with the saved seed. A state that is refused changes nothing."""
        if not isinstance(state_dict, Mapping):
            raise TypeError(f"expected the dictionary from state_dict(), got {type(state_dict).__name__}")
        try:
            about = state_dict[KEY]
            if about["format_version"] != FORMAT_VERSION:
                raise ValueError(
                    f"this state has format version {about['format_version']}, but this torchgt reads up to "
                    f"{FORMAT_VERSION}; install the newer release that wrote it"
                )
            if about["method"] != "ADFS":
                raise ValueError(f"this state is of another method: {about['method']} saved it, not ADFS")
            numbers = [as_integer(name, about[name], 0) for name in ("seed", "step", "events")]
            nodes = self._nodes.like(state_dict["nodes"])
            samples = self._samples.like(state_dict["samples"])
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"this is not a whole state of ADFS ({error!r}); use another") from error
        # Events only pass amounts between vertices. A sum other than zero would move the optimum for good.
        terms = np.concatenate([nodes.center, self._features.weighted_sum(torch.from_numpy(samples.center))])
        if not np.abs(terms.sum(axis=0)).max() <= 1e-8 * np.abs(terms).max():
            raise ValueError(
                "this state is from a run on other features; load it with the data that saved it"
            )
        self._nodes, self._samples, (self._seed, self._steps, self._events) = nodes, samples, numbers


class _Vertices:
    """x and v for many vertices, brought up to date only where an event falls.

    The update that every event makes everywhere keeps `center` = (v + x) / 2, and multiplies `spread` =
    (v - x) / 2 by `decay`. `seen` is the event up to which each vertex's has been multiplied.
    """

    def __init__(self, shape: tuple[int, ...], leading: int, decay: float) -> None:
        self.center, self.spread, self.decay = np.zeros(shape), np.zeros(shape), decay
        self.seen = np.zeros(shape[:leading], dtype=np.int64)

    def x(self, at: Any, now: int) -> np.ndarray:
        spread = self.spread[at]
        spread *= self.decay ** (now - self.seen[at])
        self.seen[at] = now
        return self.center[at] - spread

    def v(self, now: int) -> np.ndarray:
        return self.center + (self.spread.T * self.decay ** (now - self.seen.T)).T

    def tensors(self) -> dict[str, Tensor]:
        return {
            name: torch.tensor(getattr(self, name), device="cpu") for name in ("center", "spread", "seen")
        }

    def like(self, tensors: Mapping[str, Tensor]) -> "_Vertices":
        """Others of the same shape, that hold these saved tensors."""
        loaded = _Vertices(self.center.shape, self.seen.ndim, self.decay)
        for name in ("center", "spread", "seen"):
            saved, own = tensors[name].cpu().numpy(), getattr(loaded, name)
            if saved.shape != own.shape:
                raise ValueError(
                    f"the saved {name!r} has shape {saved.shape}, but this solver's has {own.shape}; load it "
                    "with the nodes and data that saved it"
                )
            own[...] = saved
        return loaded


def _transfer(
    giver: _Vertices,
    source: Any,
    given: np.ndarray,
    taker: _Vertices,
    at: Any,
    taken: np.ndarray,
    gain: float,
) -> None:
    """Move an amount from one vertex's v to another's, and `gain` times as much between their x."""
    # With no call between these lines, Ctrl-C cannot come between the two ends.
    giver.center[source] -= (1 + gain) / 2 * given
    giver.spread[source] -= (1 - gain) / 2 * given
    taker.center[at] += (1 + gain) / 2 * taken
    taker.spread[at] += (1 - gain) / 2 * taken


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().double().numpy()


def _check(model: LinearModel, comm: Communicator) -> None:
    if len(comm.nodes) != comm.num_nodes:
        raise ValueError(
            "ADFS runs in one process only, as its events follow one another across the whole network. Use a "
            "MatrixCommunicator with every node's data, or DSBA"
        )
    check_nodes(model, comm)
    if not model.l2 or model.intercept:
        raise ValueError(
            f"ADFS needs l2 > 0 on every coefficient, but {'an intercept' if model.l2 else 'this model'} has "
            "none. Build the model with l2 > 0 and intercept=False (a constant feature can stand in), or use "
            "DSBA"
        )
    if not problem_of(model).features.values.any():
        raise ValueError("every feature is zero, so there is nothing to fit")
    if network_of(comm).conditions is not None:
        raise ValueError(
            "ADFS cannot run with faults, as it cannot recover from a lost message. Use 'gt-saga'"
        )
    require_fixed(comm.topology, "ADFS", "'gt-saga'")
    if not is_symmetric(network_of(comm).weights.links):
        raise ValueError("ADFS needs links that go both ways. Use an undirected graph, or 'gt-saga'")
    network_of(comm).weights.require_mixing("ADFS")
    check_dense(comm.num_nodes)
