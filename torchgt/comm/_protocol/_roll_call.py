"""Checking that all nodes are about to do the same thing, before any payload moves.

On gloo a message of the wrong size corrupts its receiver or aborts the process, so sizes cannot be found
out by trying. Descriptions travel as JSON: nothing that a peer sends is ever unpickled.
"""

import contextlib
import hashlib
import json
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from .._errors import UNEQUAL_STEPS, Disagreement, Diverged
from .._transports._base import Transport

# Digests of the description, the unfinished transfers and two remarks, and the description's length.
_CARD = struct.Struct("<16s16s16s16sQ")
_LONGEST_DESCRIPTION = 2**26
_GARBLED = "the nodes disagree, and one sent garbled data: is it running torchgt at all?"

# Fields by which one node stops the run, and gives the error that all raise.
DIVERGED, REFUSED = "diverged", "refused"

Descriptions = Mapping[int, Mapping[str, Any]]

Advice = Mapping[str, tuple[str, tuple[str, ...]]]
"""For a description's field: what to do if it differs, and the fields that then differ as a mere effect."""

_ADVICE: Advice = {
    "step": (f"{UNEQUAL_STEPS}. To resume, load the same step's checkpoint on every node", ("steps taken",)),
    "steps taken": (UNEQUAL_STEPS, ()),
    "call": (
        "All nodes must make the same calls in the same order, and load checkpoints, take snapshots and "
        f"freeze parameters at the same step. {UNEQUAL_STEPS}",
        (),
    ),
}
_OTHER_FIELD = "Give every node the same model, options and topology", ()


def digest(data: str | bytes) -> bytes:
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).digest()[:16]


def roll_call(
    transport: Transport,
    description: Mapping[str, Any],
    remarks: tuple[bytes, bytes],
    name_ranks: Callable[[Iterable[int]], str],
    advice: Advice | None = None,
) -> list[bool]:
    """Raise on every rank unless all give one `description`. Return whether each remark is equal too."""
    text = json.dumps(description).encode()
    own = _CARD.pack(digest(text), digest(transport.unfinished()), *map(digest, remarks), len(text))
    cards = {_CARD.unpack(card) for card in set(transport.all_gather(own).values())}
    descriptions, unfinished, *said, lengths = map(set, zip(*cards, strict=True))
    if len(descriptions) > 1:
        transport.abandon()
        if max(lengths) > _LONGEST_DESCRIPTION:
            raise Disagreement(_GARBLED)
        texts = transport.all_gather(text.ljust(max(lengths)))
        parsed = {rank: _parse(text) for rank, text in texts.items()}
        for field, kind in ((DIVERGED, Diverged), (REFUSED, Disagreement)):
            if reasons := [str(each[field])[:2000] for each in parsed.values() if field in each]:
                raise kind(reasons[0])
        raise Disagreement(_explain(parsed, name_ranks, {**_ADVICE, **(advice or {})}))
    if len(unfinished) == 1:
        transport.settle()
    return [len(each) == 1 for each in said]


def _parse(text: bytes) -> dict[str, Any]:
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(description := json.loads(text), dict) and "call" in description:
            return description
    raise Disagreement(_GARBLED)


def _explain(descriptions: Descriptions, name_ranks: Callable[[Iterable[int]], str], known: Advice) -> str:
    calls = {rank: _call_of(description) for rank, description in descriptions.items()}
    findings, advice = [], []
    for field, where, values in list(_differences(descriptions, known)) or [("call", "", calls)]:
        camps: dict[str, list[int]] = {}
        for rank, value in values.items():
            camps.setdefault(str(value)[:200], []).append(rank)
        sides = [f"{value} on {name_ranks(ranks)}" for value, ranks in list(camps.items())[:6]]
        findings.append(f"the {field}{where} ({'; '.join(sides)})")
        advice.append(known.get(field, _OTHER_FIELD)[0])
    return f"the nodes disagree on {', and on '.join(findings)}. {'. '.join(dict.fromkeys(advice))}"


def _differences(descriptions: Descriptions, known: Advice) -> Iterator[tuple[str, str, dict[int, Any]]]:
    """Each field that differs, where it first does, and each rank's value there. Causes, not effects."""
    # Only like is compared with like: a step's shapes are not those of an average.
    kinds: dict[tuple[str, ...], list[int]] = {}
    for rank, each in descriptions.items():
        in_session = isinstance(each.get("step"), int)
        kinds.setdefault((*each, "step" if in_session else str(each["call"])), []).append(rank)
    calls_differ = len({str(each["call"]) for each in descriptions.values()}) > 1
    for (*fields, _), ranks in kinds.items():
        differing = [f for f in fields if len({json.dumps(descriptions[rank][f]) for rank in ranks}) > 1]
        effects = {"call", "step", "steps taken"} if calls_differ else set()
        effects.update(effect for field in differing for effect in known.get(field, _OTHER_FIELD)[1])
        for field in (field for field in differing if field not in effects):
            yield field, *_first_difference(field, {rank: descriptions[rank][field] for rank in ranks})


def _first_difference(field: str, values: dict[int, Any]) -> tuple[str, dict[int, Any]]:
    if all(isinstance(value, dict) for value in values.values()):
        for key in dict.fromkeys(key for value in values.values() for key in value):
            if len({str(value.get(key)) for value in values.values()}) > 1:
                where = f" {key}" if field == "option" else f" of {key}"
                return where, {rank: value.get(key, "none") for rank, value in values.items()}
    return "", values


def _call_of(description: Mapping[str, Any]) -> str:
    call, step = str(description["call"]), description.get("step")
    counts = [step] if isinstance(step, int) else description.get("steps taken") or [0]
    steps = f"{' and '.join(map(str, counts))} step{'s' * (counts != [1])}"
    return f"{call}{'()' * call.isidentifier()} after {steps}"
