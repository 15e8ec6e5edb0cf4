"""A corpus for each node, from Debian's fortune files and Python's standard library."""

import sysconfig
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

FOLDER = Path("/usr/share/games/fortunes")
PACKAGES = "fortunes fortunes-{bg,br,cs,de,eo,es,it,pl,ru,zh}"

# The first eight are as many languages. The others add five, and kinds of text that differ from those.
_PATTERNS = {
    "English": "[d-r]*",
    "German": "de/[a-y]*",
    "Russian": "ru/*",
    "Polish": "pl/*",
    "Italian": "it/*",
    "Czech": "cs/*[!k]",
    "Spanish": "es/*",
    "Chinese": "chinese",
    "Portuguese": "brasil",
    "Bulgarian": "bg/*",
    "Esperanto": "eo/*",
    "Slovak": "cs/klasik-sk",
    "Python": str(Path(sysconfig.get_path("stdlib"), "[a-f]*.py")),
    "Tang poems": "tang300",
    "English songs": "songs-poems",
    "German quotations": "de/zitate",
}
_PIECE, _HELD_OUT_EVERY, _BYTES_TO_TOKENIZE = 1024, 20, 300_000


class Missing(ValueError):
    """There is no such corpus here."""


@dataclass(frozen=True)
class Corpus:
    train: Tensor
    validation: Tensor  # [pieces, bytes]

    def windows(self, context: int, count: int) -> Tensor:
        """About `count` evenly spaced rows of `context + 1` held-out bytes."""
        windows = self.validation.unfold(1, context + 1, context + 1).flatten(0, 1)
        return windows[:: max(len(windows) // count, 1)].long()

    def tokenized(self, encode: Callable[[str], Tensor]) -> list[Tensor]:
        """Both parts. The training text is thinned, as a short run would not repay tokenizing the whole."""
        pieces = self.train.unfold(0, _PIECE, _PIECE)[:: max(len(self.train) // _BYTES_TO_TOKENIZE, 1)]
        return [encode(each.numpy().tobytes().decode(errors="ignore")) for each in (pieces, self.validation)]


def load(folder: Path, count: int) -> list[Corpus]:
    if count > len(_PATTERNS):
        raise Missing(f"there are corpora for {len(_PATTERNS)} nodes, not {count}")
    return [_corpus(folder, name) for name in list(_PATTERNS)[:count]]


def _corpus(folder: Path, name: str) -> Corpus:
    pattern = folder / _PATTERNS[name]
    paths = (path for path in sorted(pattern.parent.glob(pattern.name)) if path.suffix not in (".dat", ".u8"))
    text = b"".join(path.read_bytes() for path in paths if path.is_file() and not path.is_symlink())
    if len(text) < _PIECE * _HELD_OUT_EVERY:
        raise Missing(f"found no {name} text at {pattern}; apt-get install {PACKAGES}")
    pieces = torch.frombuffer(bytearray(text), dtype=torch.uint8).unfold(0, _PIECE, _PIECE)
    held_out = torch.arange(len(pieces)) % _HELD_OUT_EVERY == 0
    return Corpus(pieces[~held_out].flatten(), pieces[held_out])
