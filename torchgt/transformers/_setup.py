"""From Trainer's arguments to a communicator and an optimizer, and the arguments that cannot be honored."""

import inspect
import math
from datetime import timedelta
from typing import Any

import torch.distributed as dist
from accelerate import Accelerator
from accelerate.utils import model_has_dtensor
from torch import nn
from transformers import TrainingArguments

from .._checkpoint._entries import unwrap
from .._utils._arguments import as_integer, as_number
from ..comm import Communicator, DistributedCommunicator, _default
from ..comm._communicator import network_of
from ..compression import Compressor
from ..optim import GTAdamW
from ..optim._base import NetworkOptimizer, facts_of, limit_next_step
from ..topology import as_topology
from ._launch import has_group
from ._overrides import has_ddp

_ADAMW = "adamw_torch", "adamw_torch_fused"
_SHARDS = "it shards the model over the processes, and here each process is a node with a whole model"
_OWN_DATA = "it deals one data set to all processes, and here each node reads its own"
# These decide when a node steps and when it joins a collective.
_SHARED = (
    "max_steps num_train_epochs gradient_accumulation_steps logging_strategy logging_steps "
    "logging_first_step eval_strategy eval_steps eval_delay eval_on_start save_strategy save_steps "
    "save_only_model load_best_model_at_end metric_for_best_model include_num_input_tokens_seen"
)


def check_arguments(args: TrainingArguments) -> None:
    loading: Any = args.accelerator_config
    refused = [
        ("deepspeed", args.deepspeed, _SHARDS),
        ("fsdp", args.fsdp, _SHARDS),
        ("parallelism_config", args.parallelism_config, _SHARDS),
        ("split_batches", loading.split_batches, _OWN_DATA),
        ("dispatch_batches", loading.dispatch_batches, _OWN_DATA),
        ("'batch_rebalance'", args.train_sampling_strategy == "batch_rebalance", _OWN_DATA),
        ("auto_find_batch_size", args.auto_find_batch_size, "a node short of memory would start again alone"),
        ("enable_jit_checkpoint", args.enable_jit_checkpoint, "the nodes would save at different steps"),
    ]
    for name, given, reason in refused:
        if given:
            raise ValueError(f"GossipTrainer cannot use {name}, as {reason}; leave it out of the arguments")


def check_local_steps(args: TrainingArguments, sync_every: Any, compressor: Compressor | None) -> None:
    as_integer("sync_every", sync_every, 1)
    if compressor is not None:
        raise ValueError("with sync_every, GTLoCo sends four bits a number by itself; leave out compressor")
    if (name := getattr(args.optim, "value", args.optim)).endswith(("layerwise", "lomo")):
        raise ValueError(
            f"GossipTrainer cannot use optim={name!r}, as it steps during the backward pass, before the "
            "correction is added; choose one that is neither layerwise nor LOMO"
        )


def check_whole(accelerator: Accelerator, model: nn.Module) -> None:
    """A launcher's configuration, or the way that a model was loaded, may shard it too."""
    kind = accelerator.distributed_type.value
    if (kind != "NO" and not kind.startswith("MULTI_")) or accelerator.parallelism_config:
        raise ValueError(
            f"Accelerate is configured for {accelerator.parallelism_config or kind}, and GossipTrainer needs "
            "a whole model in each process; launch with torchrun, or run `accelerate config` again"
        )
    if has_ddp(model) or model_has_dtensor(model):
        raise ValueError("GossipTrainer needs the plain model, not one that is sharded or wrapped in DDP")


def agree_on_arguments(args: TrainingArguments, resuming: bool, comm: Communicator) -> None:
    options = {name: str(getattr(args, name)) for name in _SHARED.split()}
    network_of(comm).roll_call("train", {"option": {**options, "resume_from_checkpoint": resuming}})


def communicator(args: TrainingArguments, topology: Any, given: Communicator | None) -> Communicator:
    if given is not None:
        if not isinstance(given, Communicator):
            raise TypeError(
                f"comm must be a communicator, as from torchgt.connect; got {type(given).__name__}"
            )
        if topology is not None:
            raise ValueError("comm has a topology of its own; give yours to torchgt.connect instead")
        return given
    if not has_group():
        if topology is not None:
            as_topology(topology, 1)
        return _default.resolve(None)
    comm = DistributedCommunicator(topology, timeout=timedelta(seconds=args.ddp_timeout))
    _default.defaults[dist.group.WORLD] = comm
    return comm


def optimizer_recipe(
    args: TrainingArguments,
    given: Any,
    comm: Communicator,
    compressor: Compressor | None,
    weight: float | None,
) -> tuple[type, dict[str, Any]]:
    """Trainer's `optimizer_cls_and_kwargs`: those `given` or GTAdamW's, with what the network adds."""
    if given is None:
        if args.optim not in _ADAMW:
            name = getattr(args.optim, "value", args.optim)
            raise ValueError(
                f"GossipTrainer has no decentralized form of optim={name!r}. Leave `optim` out "
                "for GTAdamW, pass sync_every to wrap it in GTLoCo, or choose another, as in "
                "optimizer_cls_and_kwargs=(torchgt.GTSGD, {'lr': 0.01})"
            )
        betas = args.adam_beta1, args.adam_beta2
        given = GTAdamW, {"lr": args.learning_rate, "betas": betas, "eps": args.adam_epsilon}
    kind, options = given
    _check_kind(kind)
    added: dict[str, Any] = {"comm": comm}
    if args.max_grad_norm > 0 and "max_grad_norm" in inspect.signature(kind).parameters:
        added["max_grad_norm"] = args.max_grad_norm
    if compressor is not None:
        added["compressor"] = compressor
    if weight is not None:
        added["node_weight"] = weight
    return kind, added | options


def checked_optimizer(optimizer: Any, args: TrainingArguments) -> NetworkOptimizer:
    """The torchgt optimizer that `optimizer` is or wraps, if it has a node for each process."""
    _check_kind(type(optimizer := unwrap(optimizer)))
    if network_of(optimizer.comm).is_open:
        if args.world_size > 1:
            raise ValueError(
                f"on an open network, GossipTrainer needs one process at each site, but here are "
                f"{args.world_size}; run the script without torchrun"
            )
    elif optimizer.comm.stacked or optimizer.comm.num_nodes != args.world_size:
        raise ValueError(
            f"GossipTrainer needs one node in each of its {args.world_size} processes, but the optimizer has "
            f"{optimizer.comm}; build it after TrainingArguments, with a DistributedCommunicator over all"
        )
    return optimizer


def node_weight(given: Any, optimizer: Any, options: Any) -> float | None:
    """The one that was given to the trainer, or to an optimizer of the user's own, if any was."""
    optimizer = unwrap(optimizer)
    own = facts_of(optimizer).weights[0] if isinstance(optimizer, NetworkOptimizer) else None
    own = options[1].get("node_weight") if options else own
    if given is not None and own not in (None, given):
        raise ValueError(
            f"node_weight is {given} for GossipTrainer, but {own} for its optimizer. Give it to an optimizer "
            "of your own, and the trainer takes it from there"
        )
    weight = own if given is None and own != 1 else given
    return None if weight is None else as_number("node_weight", weight, positive=True)


def clip_next_step(optimizer: Any, args: TrainingArguments) -> None:
    """Trainer's default limit gives way to one that the optimizer has of its own."""
    own = facts_of(optimizer := unwrap(optimizer)).max_grad_norm
    is_chosen = args.max_grad_norm != TrainingArguments.max_grad_norm
    if args.max_grad_norm < (math.inf if own is None else own) and (own is None or is_chosen):
        limit_next_step(optimizer, args.max_grad_norm)


def _check_kind(kind: Any) -> None:
    if not (isinstance(kind, type) and issubclass(kind, NetworkOptimizer)):
        raise TypeError(
            f"under GossipTrainer, {getattr(kind, '__name__', kind)} would train each process alone; leave "
            "the optimizer out, pass sync_every to wrap it in GTLoCo, or use one of torchgt's, such as "
            "GTAdamW"
        )
