"""GTLoCo's compiled loops take the steps of its torch operations, on any number of threads."""

import numpy as np
import pytest
import torch

import torchgt
from tests.support.loops import noise
from tests.support.oracles.loco import conveyed
from torchgt._utils import _compiling
from torchgt.compression._lattice import Lattice

pytestmark = pytest.mark.filterwarnings("error")
pytest.importorskip("numba")


@pytest.fixture
def threads():
    yield torch.set_num_threads
    torch.set_num_threads(1)


def trained(dtype, bits):
    """Of odd sizes. One parameter is empty, some climb, one is seldom used, and one node has a NaN."""
    shapes = [(7,), (0,), (130, 257), (4096,), (61,), (3, 5000)]
    params = [torch.zeros(3, *shape, dtype=dtype, requires_grad=True) for shape in shapes]
    inner = torch.optim.SGD([{"params": params[:3]}, {"params": params[3:], "maximize": True}], 0.1)
    comm = torchgt.MatrixCommunicator(torchgt.topology.complete(3))
    optimizer = torchgt.GTLoCo(inner, 2, comm=comm, bits=bits, max_grad_norm=200)
    with pytest.warns(RuntimeWarning, match="node 1 is not finite"):
        for step in range(7):
            for number, param in enumerate(params):
                gradient = (param.detach() - noise(number, *param.shape).to(dtype)) * (
                    1 if number < 3 else -1
                )
                param.grad = None if number == 4 and step % 3 else gradient
            params[2].grad[1, 100, 3] += torch.nan if step == 4 else 0
            optimizer.step()
    return torch.cat([param.detach().flatten(1) for param in params], dim=1)


@pytest.mark.parametrize(
    ("dtype", "bits", "tolerance"), [(torch.float64, 4, 1e-12), (torch.float32, None, 1e-5)]
)
def test_a_run_is_the_same_without_them(monkeypatch, threads, dtype, bits, tolerance):
    monkeypatch.setattr(_compiling, "_FEWEST_TO_COMPILE", 1)
    compiled = trained(dtype, bits)
    threads(2)
    monkeypatch.setattr(_compiling, "_FEWEST_FOR_THREADS", 1)
    assert torch.equal(trained(dtype, bits), compiled)
    monkeypatch.setattr(_compiling, "has_numba", lambda: False)
    torch.testing.assert_close(trained(dtype, bits), compiled, rtol=0, atol=tolerance)


@pytest.mark.parametrize("block", [64, 256, 1024, 4096])
@pytest.mark.parametrize("bits", [3, 8])
def test_a_host_with_numba_and_one_without_find_opposite_gaps(monkeypatch, block, bits):
    def at_each_end(action):
        for end in (0, 1):
            monkeypatch.setattr(_compiling, "_FEWEST_TO_COMPILE", [1, np.inf][end])
            yield action(end, 1 - end)

    code, values = Lattice(bits), noise(0, 2, 1, 1, block)
    rotated = list(at_each_end(lambda i, j: code.rotate(values[i], 5)))
    probes = [each[..., :16] for each in rotated]
    codes = list(at_each_end(lambda i, j: code.encode(rotated[i], (probes[i], probes[j]), 5)))
    one, other = at_each_end(lambda i, j: code.gap((codes[i], codes[j]), (probes[i], probes[j]), 5))
    assert torch.equal(one, -other)
    np.testing.assert_allclose(one.flatten(), conveyed(*values.view(2, -1).numpy(), bits, 5, block), 0, 1e-12)
