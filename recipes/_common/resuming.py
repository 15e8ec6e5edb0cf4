"""Whether the checkpoints in a node's --out belong to the run that its command asks for."""

import argparse
import hashlib
import json

from torch import Tensor, nn

from _common.cli import InputError, write_json
from _common.corpora import Corpus

_FLAGS = "model", "lora", "context", "lr"  # which a checkpoint would silently overrule, or not fit


class Record:
    """Keeps `run.json`, which says what the checkpoints beside it were trained on, and refuses any other."""

    def __init__(self, args: argparse.Namespace, corpus: Corpus, module: nn.Module) -> None:
        self.has_trained = False
        self._file = args.out / "run.json"
        self._run = {flag: getattr(args, flag) for flag in _FLAGS}
        self._run["data"] = hashlib.sha256(corpus.train.numpy().data).hexdigest()
        if self._file.exists() and any((args.out / "checkpoints").rglob("*.pt")):
            self._check()
        next(module.parameters()).register_hook(self._on_gradient)

    def _check(self) -> None:
        try:
            saved = dict(json.loads(self._file.read_text()))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"cannot read {self._file} ({error}); remove it to resume anyway") from error
        for flag, value in self._run.items():
            if (before := saved.get(flag)) != value:
                other = "other text" if flag == "data" else f"--{flag} {before}" if before else f"no --{flag}"
                raise InputError(
                    f"--out {self._file.parent} holds the checkpoints of a run with {other}. Choose another "
                    f"--out for this one, or resume that run with its own --{flag}"
                )

    def _on_gradient(self, _: Tensor) -> None:
        """A command that trains nothing must not claim the checkpoints."""
        if not self.has_trained:
            self.has_trained = True
            write_json(self._file, self._run)
