"""A Hugging Face causal language model, to fine-tune whole or with LoRA."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from _common.cli import InputError
from _common.language import LanguageModel

_CHARACTERS_AT_ONCE = 100_000  # a tokenizer needs many times its input in memory


class Trainable(nn.Module):
    """A model, of which only the parameters that train are visible.

    So the nodes of a `StackedModule` share one copy of LoRA's frozen weights, and no average sends those.
    """

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        trained = {name: param for name, param in model.named_parameters() if param.requires_grad}
        self.weights = nn.ParameterList(trained.values())

        def logits(weights: nn.ParameterList, tokens: Tensor) -> Tensor:
            state = dict(zip(trained, weights, strict=True))
            return torch.func.functional_call(model, state, (tokens,), {"use_cache": False}).logits

        self._logits = logits  # a copy of this module shares a function, and so the model

    def forward(self, tokens: Tensor) -> Tensor:
        return self._logits(self.weights, tokens)


def checked(name: str, context: int) -> tuple[Any, Any]:
    """The model, in float32, and its tokenizer, from the hub or a folder."""
    try:
        import peft  # noqa: F401
        import transformers
    except ImportError as error:
        raise InputError(f"--model needs {error.name}; pip install 'torchgt[transformers]'") from error
    try:
        # vmap has no rule for the CPU kernel of scaled_dot_product_attention.
        model: Any = transformers.AutoModelForCausalLM.from_pretrained(
            name, dtype=torch.float32, attn_implementation="eager", trust_remote_code=False
        )
        tokenizer: Any = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    except Exception as error:  # the hub, the file formats and the models each have errors of their own
        reason = str(error).strip().split("\n")[0]
        raise InputError(
            f"cannot load --model {name} ({reason}); give the hub name or the folder of a causal language "
            "model, such as distilbert/distilgpt2"
        ) from error
    _check(name, model, tokenizer, context)
    return model, tokenizer


def encode(tokenizer: Any, text: str) -> Tensor:
    parts = (text[at : at + _CHARACTERS_AT_ONCE] for at in range(0, len(text), _CHARACTERS_AT_ONCE))
    tokens = (tokenizer.encode(part, add_special_tokens=False, verbose=False) for part in parts)
    return torch.cat([torch.tensor(each, dtype=torch.int32) for each in tokens])


def refuse_overwriting(name: str | None, result: Path) -> None:
    if name is not None and Path(name).resolve() == result.resolve():
        raise InputError(f"the result would overwrite --model {name}; choose another --out")


def load(name: str, lora_rank: int | None, context: int, device: torch.device) -> LanguageModel:
    """With dropout off."""
    model, tokenizer = checked(name, context)
    if lora_rank:
        import peft

        config = peft.LoraConfig(r=lora_rank, lora_alpha=2 * lora_rank, target_modules="all-linear")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "fan_in_fan_out")  # PEFT sets it for GPT-2, and says so
            model = peft.get_peft_model(model, config)

    def save(folder: Path) -> None:
        (model.merge_and_unload() if lora_rank else model).save_pretrained(folder)
        tokenizer.save_pretrained(folder)

    return LanguageModel(
        Trainable(model.to(device).eval()), partial(encode, tokenizer), tokenizer.decode, save
    )


@torch.no_grad()
def _check(name: str, model: Any, tokenizer: Any, context: int) -> None:
    """Refuse what Transformers loads without complaint, but would train wrongly."""
    if hasattr(model, "peft_config"):
        raise InputError(f"--model {name} is an adapter; merge it into its base with PEFT's merge_and_unload")
    if not tokenizer.encode("some text", add_special_tokens=False):
        raise InputError(f"--model {name} has no tokenizer; add one with tokenizer.save_pretrained")
    if 0 < (longest := getattr(model.config, "max_position_embeddings", None) or 0) < context:
        raise InputError(f"--model {name} reads at most {longest} tokens; lower --context from {context}")
    first, second = model(torch.tensor([[3, 4], [3, 5]])).logits[:, 0]
    if (first - second).norm() > 1e-4 * first.norm():
        raise InputError(
            f"--model {name} sees the tokens that it should predict, as BERT does; give a causal language "
            "model, such as distilbert/distilgpt2"
        )
