"""Stand-ins for torch's compiler: one that only replays a graph, and one that counts a GPU's kernels."""

import re
from types import SimpleNamespace
from unittest import mock

import torch
from torch._inductor.graph import GraphLowering
from torch._inductor.runtime.hints import DeviceProperties
from torch.utils._python_dispatch import _disable_current_modes

from torchgt.optim._engine import _fusing, _recording

compile_graph = _recording.compile_graph


def interpret(patch):
    """Have programs run their graphs as they are. Returns a list that grows with each run."""
    runs = []
    patch.setattr(_fusing, "_programs", {})
    patch.setattr(_recording, "compile_graph", lambda graph, *_: lambda *x: runs.append(1) or graph(*x))
    return runs


class _Generated(BaseException):
    pass


def _generate(lowering):
    raise _Generated(lowering.codegen()[0].value)


def triton_source(graph, *arguments):
    """The module that the compiler writes for an H100, which need not be there."""
    gpu = SimpleNamespace(
        name="H100",
        major=9,
        minor=0,
        multi_processor_count=132,
        regs_per_multiprocessor=65536,
        max_threads_per_multi_processor=2048,
        max_threads_per_block=1024,
        warp_size=32,
        total_memory=80 << 30,
    )
    with (
        _disable_current_modes(),
        mock.patch("torch.cuda.get_device_properties", lambda *_: gpu),
        mock.patch("torch.cuda.get_device_capability", lambda *_: (9, 0)),
        mock.patch.object(
            DeviceProperties,
            "create",
            lambda _: DeviceProperties("cuda", 0, 132, 90, 9, 65536, 2048, 1024, 32),
        ),
        mock.patch("torch._inductor.scheduler.has_triton", lambda: True),
        mock.patch("torch._inductor.compile_fx._check_triton_bf16_support"),
        mock.patch("torch.utils._triton.triton_hash_with_backend", lambda: ""),
        mock.patch.object(GraphLowering, "compile_to_module", _generate),
        torch._inductor.config.patch(
            fx_graph_cache=False, joint_graph_constant_folding=False, compile_threads=1
        ),
    ):
        try:
            compile_graph(graph, *arguments)
        except _Generated as generated:
            return generated.args[0]
    raise AssertionError("the compiler generated no code")


def count_kernels(patch):
    """Have programs on fake CUDA tensors do nothing. Returns a list of the kernels that each run launches."""
    launches = []

    def counted(graph, *arguments):
        body = triton_source(graph, *arguments).partition("def call(")[2].partition("\ndef ")[0]
        kernels = len(re.findall(r"^[^#\n]*(\.run\(|torch\.ops\.|extern_kernels\.)", body, re.MULTILINE))
        with _disable_current_modes():
            has_result = graph.graph.output_node().args[0][0] is not None
        result = torch.empty(1, 1, device="cuda:0") if has_result else None
        return lambda *_: launches.append(kernels) or (result,)

    patch.setattr(_fusing, "_programs", {})
    patch.setattr(_recording, "compile_graph", counted)
    return launches
