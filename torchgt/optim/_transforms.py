"""What happens to a gradient before the network sees it, and to the direction afterwards.

Only a linear transform, such as momentum, may come before tracking. Clipping or Adam there would move the
fixed point, since the nodes' own gradients do not vanish at the optimum; so those two come after.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils._arguments import as_number
from .._utils._devices import upload
from ._clipping import Clipper, Limit
from ._interface import Segment, Step
from ._interface._store import Store
from ._interface._traits import Refusals


class Transform:
    """Weight decay before the rule, and optional clipping after it."""

    options: tuple[str, ...] = ("lr", "weight_decay")
    """The optimizer's arguments that each parameter group holds."""
    squares: Tensor | None = None
    """Any second moments by which it divides the direction."""
    moments: tuple[str, ...] = ()
    """The state that describes the loss and not one node's links, so that another node can take it over."""
    weights: Tensor | None = None
    """Each node's weight over the mean of all, as `[nodes, 1]`, unless they have always been equal."""
    _weighed: Sequence[float] = ()
    refuses: Refusals = MappingProxyType({})
    clips_momentum = False
    """Whether the rule clips what it sends, and not only the direction of its own step."""

    def __init__(self, max_grad_norm: float | None = None) -> None:
        if max_grad_norm is not None and max_grad_norm != math.inf:
            max_grad_norm = as_number("max_grad_norm", max_grad_norm, positive=True)
        self.max_grad_norm = None if max_grad_norm == math.inf else max_grad_norm

    @property
    def nonlinear(self) -> str | None:
        """What makes the step no linear function of the direction, if anything does."""
        return None if self.max_grad_norm is None else "max_grad_norm"

    def check(self, options: Mapping[str, Any]) -> None:
        """Refuse a bad parameter group."""
        as_number("lr", options["lr"])
        as_number("weight_decay", options["weight_decay"])

    def setup(self, store: Store) -> None:
        self.store = store

    def on_one_node(self) -> "Transform":
        """A new one, which takes the step of the torch optimizer that the method replaces."""
        return type(self)(self.max_grad_norm)

    def weigh(self, weights: Sequence[float]) -> None:
        if weights != self._weighed and (self.weights is not None or any(each != 1 for each in weights)):
            layout = self.store.layout
            given = upload(
                torch.tensor(weights, dtype=torch.float64, device="cpu"), layout.device, layout.dtype
            )
            with torch.inference_mode(False):
                self.weights = self.store.buffers.zeros(1) if self.weights is None else self.weights
            self.weights.copy_(given[:, None])  # in place, where a fused step reads them
        self._weighed = weights

    def set_up_clipping(self, has_neighbors: bool, takes_nonlinear: bool) -> None:
        """Once the rule is set up. One that needs a linear step gets a gradient that is already clipped."""
        self._clips_first = not takes_nonlinear
        is_corrected = takes_nonlinear and not (self.store.rate_matters or self.clips_momentum)
        self.clipper = Clipper(self.store, has_neighbors and not is_corrected, self.clips_momentum)

    def begin(self, limits: Sequence[Limit]) -> None:
        """Take this step's limits, beside `max_grad_norm`."""
        self.clipper.begin([*limits] if self.max_grad_norm is None else [Limit(self.max_grad_norm), *limits])

    def settings(self, segment: Segment) -> list[Any]:
        """Return the values of a segment's options, apart from its learning rate."""
        values = [segment.options[name] for name in self.options if name not in ("lr", "betas")]
        return [each and float(each) for each in (*values, *segment.options.get("betas", ()))]

    def decays_gradient(self, segment: Segment) -> bool:
        return bool(segment.options["weight_decay"])

    def overwrites_gradient(self, step: Step, segment: Segment) -> bool:
        by_options = (
            segment.options.get("maximize")
            or segment.options.get("nesterov")
            or self.decays_gradient(segment)
            or self.weights is not None
        )
        return bool(by_options or step.skipped is not None or (self._clips_first and self.clipper.limits))

    def changed_by_prepare(self, segment: Segment) -> list[Tensor]:
        return []

    def prepare(self, step: Step, x: Tensor, gradient: Tensor) -> Tensor:
        """What the rule gets in place of `gradient`, which may be overwritten. Zero on skipped nodes."""
        self.clipper.begin_tile()
        if self._clips_first and (factors := self.clipper.factors(step, gradient)) is not None:
            gradient.mul_(factors)
        for segment in step.segments:
            if segment.options.get("maximize"):
                segment.of(gradient).neg_()
            if decay := float(segment.options["weight_decay"]):
                with _sparing_idle(step, segment, segment.of(x), segment.of(gradient)):
                    self._decay(step, segment, segment.of(x), segment.of(gradient), decay)
        if self.weights is not None:  # after the decay, which thus keeps its strength whatever their mean is
            gradient.mul_(self.weights)
        return gradient if step.skipped is None else gradient.masked_fill_(step.skipped, 0)

    def descend(self, step: Step, x: Tensor, direction: Tensor) -> None:
        scale = self.clipping(step, direction)
        for segment in step.segments:
            _descend(
                segment, segment.of(x), segment.of(direction), scale if scale is None else segment.of(scale)
            )

    def finish(self, step: Step) -> None:
        """Count the step. Only this runs once in it: the calls above may run once for each tile."""
        self.clipper.finish()

    def _decay(self, step: Step, segment: Segment, x: Tensor, gradient: Tensor, decay: float) -> None:
        gradient.add_(x, alpha=decay)

    def clipping(self, step: Step, direction: Tensor) -> Tensor | None:
        """What to multiply a rule's direction by, in its shape, if anything."""
        return None if self._clips_first else self.clipper.factors(step, direction)

    def complete(self, assigned: dict[str, Any]) -> None:
        """Add to what a user has assigned in one parameter's state whatever follows from it."""


def _descend(segment: Segment, x: Tensor, direction: Tensor, scale: Tensor | None) -> None:
    if (lr := segment.lr_on_device) is not None:
        x.addcmul_(direction, lr if scale is None else scale * lr, value=-1)
    elif scale is None:
        x.add_(direction, alpha=-segment.lr)
    else:
        x.addcmul_(direction, scale, value=-segment.lr)


@contextlib.contextmanager
def _sparing_idle(step: Step, segment: Segment, *tensors: Tensor) -> Iterator[None]:
    """Undo what the block does to a segment's columns of the parameters that must not decay."""
    start, stop, kept = segment.columns.start, segment.columns.stop, []
    for columns, decays in step.idle:
        if (first := max(columns.start, start)) < (end := min(columns.stop, stop)):
            kept += [(view := each[:, first - start : end - start], view.clone(), decays) for each in tensors]
    yield
    for view, before, decays in kept:
        torch.where(decays, view, before, out=view)


def _unless_skipped(step: Step, like: Tensor, value: float | Tensor, otherwise: float = 0.0) -> Tensor:
    values = torch.empty_like(like).fill_(value)
    return values if step.skipped is None else values.masked_fill_(step.skipped, otherwise)


class Momentum(Transform):
    """`torch.optim.SGD`'s momentum, applied before the rule."""

    options = ("lr", "momentum", "dampening", "weight_decay", "nesterov", "maximize")
    moments = "momentum_buffer", "momentum_started"

    def check(self, options: Mapping[str, Any]) -> None:
        super().check(options)
        momentum, dampening = (as_number(name, options[name]) for name in ("momentum", "dampening"))
        if options["nesterov"] and (momentum == 0 or dampening != 0):
            raise ValueError("Nesterov momentum requires a momentum and zero dampening")

    def setup(self, store: Store) -> None:
        super().setup(store)
        store.claim("momentum_buffer")
        # A scheduler may turn momentum on at any step.
        store.optional.update(momentum_buffer=store.vector, momentum_started=store.count)

    def changed_by_prepare(self, segment: Segment) -> list[Tensor]:
        return [segment.of(self.store.vector("momentum_buffer"))] if segment.options["momentum"] else []

    def complete(self, assigned: dict[str, Any]) -> None:
        if "momentum_buffer" in assigned and assigned.get("momentum_started") is None:
            assigned["momentum_started"] = float(assigned["momentum_buffer"] is not None)

    def prepare(self, step: Step, x: Tensor, gradient: Tensor) -> Tensor:
        gradient = super().prepare(step, x, gradient)
        momenta = [float(segment.options["momentum"]) for segment in step.segments]
        if not any(momenta):
            return gradient
        buffer = self.store.vector("momentum_buffer")
        plain = (
            all(momenta) and step.skipped is None and not any(s.options["nesterov"] for s in step.segments)
        )
        for segment, momentum in zip(step.segments, momenta, strict=True):
            if momentum:
                g, b = segment.of(gradient), segment.of(buffer)
                self._accumulate(step, segment, b, g, momentum)
                if segment.options["nesterov"]:
                    g.add_(b, alpha=momentum)
                elif not plain:
                    g.copy_(b)
        if plain:
            return buffer if len(momenta) > 1 else step.segments[0].of(buffer)  # which may be one tile
        return gradient if step.skipped is None else gradient.masked_fill_(step.skipped, 0)

    def _accumulate(self, step: Step, segment: Segment, buffer: Tensor, g: Tensor, momentum: float) -> None:
        dampening = float(segment.options["dampening"])
        if step.skipped is None and not dampening:
            torch.add(g, buffer, alpha=momentum, out=buffer)
        else:
            # torch does not dampen the first gradient. On skipped nodes g is zero.
            for _, started, (b, own) in self.store.count("momentum_started").runs([segment], buffer, g):
                b.mul_(_unless_skipped(step, started, momentum, 1)).addcmul_(own, 1 - dampening * started)

    def finish(self, step: Step) -> None:
        super().finish(step)
        for number, segment in enumerate(step.segments):
            if segment.options["momentum"]:
                started = self.store.count("momentum_started").of_segments[number]
                started.fill_(1) if step.skipped is None else started.masked_fill_(~step.skipped, 1)


class _Factors(NamedTuple):
    """The numbers of one Adam step, each `[nodes, 1]`. Those of a skipped node leave it as it is."""

    kept: Tensor  # by weight decay
    first: Tensor  # the weights of a new sample in the two moments
    second: Tensor
    unaveraged: Tensor  # from the first moment to a sample as noisy as a gradient
    eps: Tensor
    size: Tensor


class Adaptive(Transform):
    """What the forms of Adam share: its options, its second moment, and the step that divides by that."""

    options: tuple[str, ...] = ("lr", "betas", "eps", "weight_decay", "amsgrad", "maximize")
    nonlinear = "Adam"
    moments: tuple[str, ...] = "exp_avg_sq", "max_exp_avg_sq", "step"

    def check(self, options: Mapping[str, Any]) -> None:
        super().check(options)
        as_number("eps", options["eps"])
        betas = options["betas"]
        if not hasattr(betas, "__len__") or len(betas) != 2 or any(as_number("betas", b) >= 1 for b in betas):
            raise ValueError(f"betas must be two numbers in [0, 1), got {betas!r}")

    def setup(self, store: Store) -> None:
        super().setup(store)
        self.square = self.squares = store.vector("exp_avg_sq")
        store.claim("max_exp_avg_sq")
        store.optional["max_exp_avg_sq"] = store.vector
        self._known: dict[int, _Factors] = {}
        self._known_in: Step | None = None
        self.steps = store.count("step")

    def decays_gradient(self, segment: Segment) -> bool:
        return super().decays_gradient(segment) and not segment.options.get("decoupled_weight_decay", True)

    def _decay(self, step: Step, segment: Segment, x: Tensor, gradient: Tensor, decay: float) -> None:
        if segment.options.get("decoupled_weight_decay", True):
            for run, count, (own,) in self.steps.runs([segment], x):
                own.mul_(self._factors(step, run, count).kept)
        else:
            super()._decay(step, segment, x, gradient, decay)

    def _scratch_like(self, tensor: Tensor) -> Tensor:
        return self.store.buffers.temporary("Adam", tensor.shape[1])

    def _factors(self, step: Step, segment: Segment, before: Tensor) -> _Factors:
        """Worked out once a step for all the tiles of a run, whose count was `before`."""
        if self._known_in is not step:
            self._known, self._known_in = {}, step
        if (key := id(before)) not in self._known:
            options, lr = (
                segment.options,
                segment.lr if segment.lr_on_device is None else segment.lr_on_device,
            )
            (beta1, beta2), active = map(float, options["betas"]), _unless_skipped(step, before, 1)
            bias, root = _bias(beta1, before + active), _bias(beta2, before + active).sqrt_()
            self._known[key] = _Factors(
                kept=_unless_skipped(step, before, 1 - lr * float(options["weight_decay"]), 1),
                first=(1 - beta1) * active,
                second=(1 - beta2) * active,
                unaveraged=(1 - beta1) ** -0.5 / bias,
                eps=root * float(options["eps"]),
                size=active * root / bias,
            )
        return self._known[key]

    def _move(self, factors: _Factors, segment: Segment, x: Tensor, mean: Tensor, sample: Tensor) -> None:
        """Take `sample` into the second moment, and then Adam's step along the first, `mean`."""
        square, scratch = segment.of(self.square), self._scratch_like(mean)
        square.lerp_(torch.mul(sample, sample, out=scratch), factors.second)
        if segment.options["amsgrad"]:
            largest = segment.of(self.store.vector("max_exp_avg_sq"))
            square = torch.maximum(largest, square, out=largest)
        torch.sqrt(square, out=scratch).add_(factors.eps)
        _descend(segment, x, torch.div(mean, scratch, out=scratch), factors.size)

    def finish(self, step: Step) -> None:
        self.steps.values.add_(1 if step.skipped is None else ~step.skipped)
        self._known_in = None  # a step holds the user's closure
        super().finish(step)


class Adam(Adaptive):
    """`torch.optim.Adam`'s step, taken along the direction that the rule gives."""

    options = (*Adaptive.options, "decoupled_weight_decay")
    moments = (*Adaptive.moments, "exp_avg")
    refuses = MappingProxyType(
        {"open_network": "its second moment would measure when updates arrive, not the gradient. Use GTAdamW"}
    )

    def setup(self, store: Store) -> None:
        self.mean = store.vector("exp_avg")
        super().setup(store)

    def descend(self, step: Step, x: Tensor, direction: Tensor) -> None:
        scales = [] if (scale := self.clipping(step, direction)) is None else [scale]
        for segment, count, (own, d, *share) in self.steps.runs(step.segments, x, direction, *scales):
            factors, mean = self._factors(step, segment, count), segment.of(self.mean)
            d = torch.mul(d, share[0], out=self._scratch_like(d)) if share else d
            mean.lerp_(d, factors.first)
            self._move(factors, segment, own, mean, d)


class AdamOfMomentum(Adaptive):
    """Adam's step for a rule that clips and keeps the first moment itself. The second is taken from that.

    Dividing its square by 1 - beta1 makes up for the noise that momentum has averaged away. With that factor
    the best learning rate on a network is about AdamW's under all-reduce.
    """

    moments = (*Adaptive.moments, "tracker")
    clips_momentum = True

    def on_one_node(self) -> Transform:
        return Adam(self.max_grad_norm)

    def descend(self, step: Step, x: Tensor, direction: Tensor) -> None:
        shares = [] if (whole := self.clipper.shrinkage(step, direction)) is None else [whole]
        for segment, count, (own, mean, *share) in self.steps.runs(step.segments, x, direction, *shares):
            factors = self._factors(step, segment, count)
            if share:
                part = share[0] if share[0].stride(1) else share[0][:, :1]
                factors = factors._replace(unaveraged=factors.unaveraged * part, size=factors.size * part)
            sample = torch.mul(mean, factors.unaveraged, out=self._scratch_like(mean))
            self._move(factors, segment, own, mean, sample)


def _bias(beta: float, count: Tensor) -> Tensor:
    """1 - beta^count, without the cancellation that float32 would suffer for a beta near 1."""
    return -torch.expm1(count.clamp(min=1) * (math.log(beta) if beta else -math.inf))
