"""The kernels that torch's compiler makes for a GPU, against the uncompiled step there."""

import pytest
import torch

from tests.gpu.devices import needs_gpu
from tests.optim.test_fused import CASES, EVENTS, ends
from torchgt.optim._engine import _cutting, _fusing

pytestmark = [needs_gpu, pytest.mark.filterwarnings("error:.*cannot be fused", "ignore:.*not finite")]


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(_fusing, "FEWEST_TO_FUSE", 1)
    monkeypatch.setattr(_fusing, "_programs", {})
    monkeypatch.setattr(_cutting, "LARGE", 1)
    monkeypatch.setattr(_cutting, "_ON_DEVICE", (512, 512))


def assert_alike(case, **options):
    fused, plain = (ends(case, nodes, device="cuda", sizes=(700, 324, 0), **options) for nodes in ((0,), ()))
    torch.testing.assert_close(fused, plain, rtol=0, atol=1e-9)
    assert _fusing._programs


@pytest.mark.parametrize("case", CASES)
def test_a_fused_and_an_unfused_node_end_where_unfused_ones_do(case):
    assert_alike(case)


@pytest.mark.parametrize("event", ["a NaN", "a loss scale", "new storage"])
def test_a_program_follows_what_the_user_changes_after_it_was_made(event):
    assert_alike("GTSGD, clipped", event=EVENTS[event])
