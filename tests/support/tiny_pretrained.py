"""Hugging Face models that are small enough to train in a test, saved as `from_pretrained` expects."""

import tokenizers
import torch
import transformers


def save(folder, kind="gpt2", tokenizer=True):
    """A random model whose tokens are bytes."""
    size = {"vocab_size": 256, "hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
    size |= {"intermediate_size": 64, "max_position_embeddings": 64, "bos_token_id": 0, "eos_token_id": 0}
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **size)
    transformers.AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    if tokenizer:
        alphabet = sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet())
        vocabulary = {letter: number for number, letter in enumerate(alphabet)}
        bytewise = tokenizers.Tokenizer(tokenizers.models.BPE(vocabulary, []))
        bytewise.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
        bytewise.decoder = tokenizers.decoders.ByteLevel()
        transformers.PreTrainedTokenizerFast(tokenizer_object=bytewise).save_pretrained(folder)
    return folder
