"""The private names of torch and the frameworks that have no public form. No other module may use one.

`tests/integration/test_internals.py` has a test for each, so a release that changes one fails there.
"""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch._subclasses import FakeTensor, FakeTensorMode
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.utils.parametrizations import _SpectralNorm
from torch.utils import _pytree
from torch.utils._python_dispatch import TorchDispatchMode

pytree = _pytree
BatchNorm = _BatchNorm
"""The base of torch's kinds of batch normalization, and of those in other libraries."""
not_compiled = torch._disable_dynamo
"""`torch.compiler.disable`, which would import the compiler at once."""


class HandlesLossScaling:
    """`GradScaler` always calls the `step()` of such an optimizer, and sets `grad_scale` and `found_inf`."""

    _step_supports_amp_scaling = True


def is_fake(tensor: Tensor) -> bool:
    return isinstance(tensor, FakeTensor)


def count_writes(tensor: Tensor) -> int:
    """Grows with each in-place operation on the tensor or a view of it, though not on its `.data`."""
    return tensor._version


def copy_all(targets: list[Tensor], sources: list[Tensor]) -> None:
    """In one call, and on a GPU in a few kernels."""
    if targets:
        torch._foreach_copy_(targets, sources)


def add_all(targets: list[Tensor], sources: list[Tensor], alpha: float) -> None:
    if targets:
        torch._foreach_add_(targets, sources, alpha=alpha)


def scale_all(targets: list[Tensor], factor: Tensor) -> None:
    if targets:
        torch._foreach_mul_(targets, factor)


def norm_all(tensors: list[Tensor], order: float) -> tuple[Tensor, ...]:
    return torch._foreach_norm(tensors, order)


def watching_operations(note: Callable[..., None]) -> contextlib.AbstractContextManager[Any]:
    """Within the block, call `note(operation, args, kwargs, result)` after each of torch's operations."""

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            note(operation, args, kwargs or {}, result := operation(*args, **kwargs or {}))
            return result

    return Watch()


def written_by(operation: Any, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> list[Tensor]:
    """The tensors among an operation's arguments that it changes."""
    declared = operation._schema.arguments
    given = dict(zip((each.name for each in declared), args, strict=False)) | dict(kwargs)
    return pytree.tree_leaves([given[each.name] for each in declared if each.is_write])


def compile_graph(graph: nn.Module, inputs: list[Tensor], alignment: int) -> Callable[..., Any]:
    """Compile by `torch.compile`'s default backend, for inputs like these, which must not overlap if written.

    `torch.compile` itself would check the inputs at every call, and treat views of one buffer as one tensor.
    """
    from torch import _inductor

    def stand_in(like: Tensor) -> Tensor:
        offset = int(like.storage_offset()) % (alignment // like.itemsize)
        room = offset + 1 + sum(size * stride for size, stride in zip(like.shape, like.stride(), strict=True))
        return torch.empty(room, dtype=like.dtype, device=like.device).as_strided(
            like.shape, like.stride(), offset
        )

    with FakeTensorMode(allow_non_fake_inputs=True):
        examples = list(map(stand_in, inputs))
    # By default it skips a cast to bfloat16 and back, so a node would not round as its listeners do.
    return _inductor.compile(graph, examples, {"emulate_precision_casts": True})  # type: ignore[arg-type]


def wrap_clipping(name: str, wrap: Callable[[Callable[..., Any]], Callable[..., Any]]) -> None:
    """Wrap the body of one of `torch.nn.utils`'s clipping functions, which have no hooks.

    Assigning to the name would miss every module that has already imported it.
    """
    function = getattr(torch.nn.utils, name)
    (cell,) = inspect.unwrap(function, stop=_is_around_the_body).__closure__
    cell.cell_contents = wrap(cell.cell_contents)


def _is_around_the_body(function: Any) -> bool:
    return function.__code__.co_name == "_no_grad_wrapper"


def optimizer_hooks(optimizer: torch.optim.Optimizer, kind: str) -> list[Callable[..., Any]]:
    """Those that `register_<kind>_hook` has added, for a kind such as "state_dict_pre"."""
    return list(getattr(optimizer, f"_optimizer_{kind}_hooks").values())


def module_hooks(module: nn.Module) -> list[MutableMapping[int, Callable[..., Any]]]:
    """The hooks before its forward pass come first, then its other forward and backward hooks."""
    return [
        module._forward_pre_hooks,
        module._forward_hooks,
        module._backward_pre_hooks,
        module._backward_hooks,
    ]


def has_global_module_hooks() -> bool:
    return bool(nn.modules.module._has_any_global_hook())


def share_members(module: nn.Module, owner: nn.Module) -> None:
    """Give `module` the very dictionaries in which `owner` keeps its parameters, buffers and children."""
    for name in ("_parameters", "_buffers", "_modules", "_non_persistent_buffers_set"):
        vars(module)[name] = vars(owner)[name]


def unset_buffers(module: nn.Module) -> list[str]:
    """The module's own buffers that are None, which `named_buffers` leaves out."""
    return [name for name, buffer in module._buffers.items() if buffer is None]


def is_module_state_dict(value: Any) -> bool:
    return isinstance(value, Mapping) and hasattr(value, "_metadata")


def pruned_name(method: Any) -> str:
    """The tensor that one of `torch.nn.utils.prune`'s hooks computes."""
    return method._tensor_name


def singular_vectors(parametrization: nn.Module) -> tuple[str, str] | None:
    """The names of the left and right vector, if this is `parametrizations.spectral_norm` of a matrix."""
    return (
        ("_u", "_v")
        if isinstance(parametrization, _SpectralNorm) and hasattr(parametrization, "_u")
        else None
    )


def process_groups() -> list[Any]:
    """All that this process belongs to."""
    return list(dist.distributed_c10d._world.pg_map)


def cpu_backend(group: Any) -> Any:
    """It can still send after `destroy_process_group()`."""
    return group._get_backend(torch.device("cpu"))


@contextlib.contextmanager
def unprofiled() -> Iterator[None]:
    """Keep the block out of any profiler's record."""
    if not torch.autograd._profiler_enabled():
        yield
        return
    torch.autograd._enable_record_function(False)
    try:
        yield
    finally:
        torch.autograd._enable_record_function(True)


def replace_sigterm_broadcasts(
    trainer: Any, on_signal: Callable[..., None], before_batch: Callable[[], None]
) -> Callable[[], None]:
    """Have a Lightning trainer call these where it would broadcast a flag. Returns what undoes that."""
    connector, loop = trainer._signal_connector, trainer.fit_loop.epoch_loop
    connector._sigterm_notifier_fn, loop._broadcast_sigterm_tensor = on_signal, before_batch

    def undo() -> None:
        del connector._sigterm_notifier_fn, loop._broadcast_sigterm_tensor

    return undo


def set_received_sigterm(trainer: Any) -> None:
    trainer._signal_connector.received_sigterm = True


def monitoring_methods(trainer: Any) -> list[tuple[Any, str, str]]:
    """Where Lightning picks a checkpoint, stops early or lowers a rate by a logged metric.

    Each is an object, its method, and whether that "returns all" metrics, "returns one" or "takes one".
    """
    return [
        *((each, "_monitor_candidates", "returns all") for each in trainer.checkpoint_callbacks),
        *((each, "_evaluate_stopping_criteria", "takes one") for each in trainer.early_stopping_callbacks),
        (trainer.fit_loop.epoch_loop, "_get_monitor_value", "returns one"),
    ]


def checkpoint_intervals(trainer: Any) -> list[int]:
    """The steps between saves, for each of a Lightning trainer's callbacks that goes by steps."""
    found = (getattr(each, "_every_n_train_steps", 0) for each in trainer.checkpoint_callbacks)
    return sorted(filter(None, found))


def goes_by_time(callback: Any) -> bool:
    return getattr(callback, "_train_time_interval", None) is not None


def validates_by_time(trainer: Any) -> bool:
    return trainer._val_check_time_interval is not None


def set_logged_steps(trainer: Any, count: int) -> None:
    trainer.fit_loop.epoch_loop._batches_that_stepped = count


def prepared_by(accelerator: Any) -> tuple[list[nn.Module], list[Any]]:
    """The very lists in which an `Accelerator` keeps its models and optimizers."""
    return accelerator._models, accelerator._optimizers
