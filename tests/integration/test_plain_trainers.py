"""A trainer that does not know its optimizer's network is refused, and one that does is left alone."""

import pytest
import torch
from torch.utils.data import DataLoader

import torchgt
from tests.support.checkpointed import outcome

lightning = pytest.importorskip("lightning")
transformers = pytest.importorskip("transformers")


class Model(lightning.LightningModule):
    def __init__(self, comm, shape=(1,)):
        super().__init__()
        self.x = torch.nn.Parameter(torch.zeros(shape))
        self.optimizer = torchgt.GTSGD(self.parameters(), lr=0.25, comm=comm)

    def forward(self, labels):
        return {"loss": (self.x - labels).square().sum()}

    def training_step(self, labels):
        return self(labels)["loss"]

    def configure_optimizers(self):
        return self.optimizer


def with_transformers(model, folder, *callbacks):
    options = {"use_cpu": True, "max_steps": 20, "lr_scheduler_type": "constant", "max_grad_norm": 0}
    args = transformers.TrainingArguments(folder, disable_tqdm=True, save_strategy="no", **options)
    given = {"train_dataset": [{"labels": 1.0}], "optimizers": (model.optimizer, None)}
    transformers.Trainer(model, args, callbacks=list(callbacks), **given).train()


def with_lightning(model, folder, **options):
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)
    trainer = lightning.Trainer(accelerator="cpu", max_steps=20, default_root_dir=folder, **quiet, **options)
    trainer.fit(model, DataLoader([1.0]))


@pytest.mark.parametrize(
    ("train", "remedy"), [(with_transformers, "GossipTrainer"), (with_lightning, "GossipStrategy")]
)
def test_a_trainer_that_would_save_another_model_at_each_site_is_refused(train, remedy, tmp_path):
    def worker(comm):
        model = Model(comm)
        # Only one node tries, as the frameworks keep state that threads would share.
        return (outcome(train, model, tmp_path), model.x.item()) if comm.node == 0 else None

    for (error, x), words in [
        (torchgt.simulate_open(worker, 2)[0], ["on an open network", "give it comm"]),
        (torchgt.simulate(worker, torchgt.topology.ring(2))[0], ["knows of only 1", remedy]),
    ]:
        assert error.startswith("ValueError") and all(each in error for each in words), error
        assert x == 0


@pytest.mark.parametrize("train", [with_transformers, with_lightning])
def test_a_trainer_may_run_nodes_that_are_all_in_its_process(train, tmp_path):
    train(model := Model(torchgt.MatrixCommunicator(torchgt.topology.ring(3)), (3, 1)), tmp_path)
    assert model.x.flatten().tolist() == pytest.approx([1] * 3, abs=1e-3)


def test_lightning_may_run_a_simulated_node_if_it_saves_nothing(tmp_path):
    def worker(comm):
        model = Model(comm)
        model.optimizer.param_groups[0]["lr"] = 0.125
        if comm.node == 0:
            with_lightning(model, tmp_path, enable_checkpointing=False)
        else:
            for _ in range(20):
                model.x.grad = 2 * model.x.detach()
                model.optimizer.step()
        return model.x.item()

    assert torchgt.simulate(worker, torchgt.topology.ring(2)) == pytest.approx([0.5] * 2, abs=0.01)


def test_a_callback_may_step_an_optimizer_of_its_own(tmp_path):
    def worker(comm):
        side = Model(comm)

        class Step(transformers.TrainerCallback):
            def on_step_end(self, *_, **__):
                side.x.grad = side.x.detach() - comm.node
                side.optimizer.step()

        if comm.node == 0:
            alone = torchgt.MatrixCommunicator(torchgt.topology.complete(1))
            with_transformers(Model(alone, (1, 1)), tmp_path, Step())
        else:
            for _ in range(20):
                Step().on_step_end()
        return side.x.item()

    assert torchgt.simulate(worker, torchgt.topology.ring(2)) == pytest.approx([0.5] * 2, abs=0.01)
