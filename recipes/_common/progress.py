"""What a run shows and leaves behind: progress, a table and TensorBoard logs."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from _common.training import Result


@contextmanager
def monitor(label: str, epochs: int, logs: Path) -> Iterator[Callable[[Result], None]]:
    """Give an `on_epoch` callback that moves a progress bar and writes TensorBoard logs to `logs`."""
    layout = "{desc:<26}{percentage:3.0f}%|{bar:20}| {n_fmt}/{total_fmt} epochs, {elapsed}{postfix}"
    # With purge_step, TensorBoard hides an earlier run in the same folder instead of joining the two.
    with (
        SummaryWriter(str(logs), purge_step=0) as writer,
        tqdm(desc=label, total=epochs, bar_format=layout, mininterval=0.5) as bar,
    ):

        def on_epoch(result: Result) -> None:
            epoch, residual = len(result.residual) - 1, result.residual[-1]
            writer.add_scalar("residual", residual, epoch)
            writer.add_scalar("bytes_sent", result.bytes_sent[-1], epoch)
            bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
            bar.update(epoch - bar.n)

        yield on_epoch


def table(results: Mapping[str, Result]) -> str:
    """The end of each run, one a line. Accuracy on unseen digits has a column if there are any."""
    columns: dict[str, Callable[[Result], str]] = {
        "step size": lambda result: result.step_size,
        "residual": lambda result: "diverged" if result.diverged else f"{result.residual[-1]:.1e}",
        "train accuracy": lambda result: _percent(result.train_accuracy),
        "unseen accuracy": lambda result: _percent(result.unseen_accuracy),
        "gradients/node": lambda result: f"{result.gradients[-1]:,}",
        "sent/node": lambda result: tqdm.format_sizeof(result.bytes_sent[-1], "B"),
    }
    if all(result.unseen_accuracy is None for result in results.values()):
        del columns["unseen accuracy"]
    rows = [["method", *columns]]
    rows += [[name.upper(), *(cell(result) for cell in columns.values())] for name, result in results.items()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"
