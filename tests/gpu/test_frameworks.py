"""Lightning and Hugging Face's Trainer on two hosts that share a GPU, in mixed precision and over NCCL."""

import os

import pytest
import torch
import torch.distributed as dist

import torchgt
from tests.gpu.devices import needs_gpu, share_a_gpu
from tests.support.harness import run_ranks
from tests.support.open_network import addresses

pytestmark = needs_gpu


def as_a_host(rank, address):
    """Leave the process group to the framework, as torchrun does."""
    dist.destroy_process_group()
    share_a_gpu(rank)
    host, port = address.split(":")
    os.environ.update(
        MASTER_ADDR=host, MASTER_PORT=port, WORLD_SIZE="2", LOCAL_WORLD_SIZE="1", LOCAL_RANK="0"
    )
    os.environ.update(dict.fromkeys(["RANK", "GROUP_RANK"], str(rank)), TORCHELASTIC_RUN_ID="test")


def with_trainer(rank, address, folder):
    as_a_host(rank, address)
    from tests.support import trainer_jobs as jobs

    results = []
    for precision, given in (
        ("bf16", {}),
        ("fp16", {}),
        ("bf16", {"sync_every": 3}),
        ("fp16", {"sync_every": 3}),
    ):
        root = folder / str(len(results))
        options = {"use_cpu": False, precision: True, "given": given, **jobs.EVERY_TWO}
        first = jobs.trained(root, **options)
        again = jobs.trained(root / "again", jobs.tiny(7), resume=root / "checkpoint-4", **options)
        losses = [entry["eval_loss"] for entry in first.state.log_history if "eval_loss" in entry]
        assert losses[-1] < losses[0] and first.model.device.type == "cuda" and dist.get_backend() == "nccl"
        results.append(jobs.weights(first.model))
        torch.testing.assert_close(jobs.weights(again.model), results[-1], rtol=0, atol=1e-4)
    return results


def test_trainer_learns_resumes_and_ends_with_one_model(tmp_path):
    first, second = run_ranks(with_trainer, 2, *addresses(1), tmp_path, timeout=180)
    assert first == second


def with_lightning(rank, address, folder):
    as_a_host(rank, address)
    import lightning

    from tests.support.lightning_script import Module
    from torchgt.lightning import GossipStrategy

    results, options = [], {"logger": False, "enable_progress_bar": False, "use_distributed_sampler": False}
    for precision in "bf16-mixed", "16-mixed":
        for epochs, resume in (1, None), (3, "last"):
            saver = lightning.pytorch.callbacks.ModelCheckpoint(
                folder / precision, monitor="score", save_last=True
            )
            trainer = lightning.Trainer(
                accelerator="gpu",
                devices=1,
                num_nodes=2,
                strategy=GossipStrategy(),
                precision=precision,
                max_epochs=epochs,
                gradient_clip_val=1.0,
                callbacks=saver,
                **options,
            )
            trainer.fit(module := Module(), torch.utils.data.DataLoader(range(30)), ckpt_path=resume)
        results.append(torchgt.average_state_dict(module)["x"].item())
    return results


def test_lightning_resumes_and_finds_the_optimum(tmp_path):
    ranks = run_ranks(with_lightning, 2, *addresses(1), tmp_path, timeout=180)
    assert ranks == [pytest.approx([0.5, 0.5], abs=1e-3)] * 2
