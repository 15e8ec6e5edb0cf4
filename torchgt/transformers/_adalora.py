"""What PEFT's AdaLoRA keeps outside the weights: its scores, and the ranks that it has chosen by them."""

from typing import Any

_SCORES = "ipt", "exp_avg_ipt", "exp_avg_unc"


def _allocator(model: Any) -> Any:
    return getattr(getattr(model, "base_model", None), "rankallocator", None)


def state_of(model: Any) -> dict[str, Any]:
    if (allocator := _allocator(model)) is None:
        return {}
    scores = {kind: getattr(allocator, kind) for kind in _SCORES}
    return {"adalora": {"ranks": allocator.peft_config.rank_pattern, **scores}}


def restore(model: Any, values: dict[str, Any]) -> None:
    if (allocator := _allocator(model)) is not None and (saved := values.get("adalora")):
        allocator.peft_config.rank_pattern = saved["ranks"]
        params = dict(model.base_model.model.named_parameters())
        for kind in _SCORES:
            setattr(allocator, kind, {name: t.to(params[name].device) for name, t in saved[kind].items()})


def shrink(model: Any) -> None:
    """Cut the adapters down to their chosen ranks, as loading a saved adapter does."""
    if (allocator := _allocator(model)) is not None and (ranks := allocator.peft_config.rank_pattern):
        model.base_model.resize_modules_by_rank_pattern(ranks, allocator.adapter_name)
