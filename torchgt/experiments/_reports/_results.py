"""What a sweep returns."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..._utils._arguments import check_choice
from . import _figures, _tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_COSTS = "step", "epochs", "gradients", "bytes", "seconds"
_NAMES = "method", "topology", "split", "seed", "lr"


class Results:
    """The runs of a sweep. Costs are running totals for the mean node, and `gradients` counts samples.

    Attributes:
        curves: A pandas `DataFrame` with a row for each evaluation of each run. Its columns are `method`,
            `topology`, `split`, `seed`, `lr`, `step`, `epochs`, `gradients`, `bytes` and `seconds`, then
            those that the `Problem` records, and the run's `diverged` and `mixes`.
        runs: The last row of each run.
        search: The last row of each trial in the search for `lr`.
    """

    def __init__(self, runs: Sequence[dict[str, Any]], trials: Sequence[dict[str, Any]]) -> None:
        self.curves = _frame(runs, slice(None))
        self.runs = _frame(runs, slice(-1, None))
        self.search = _frame(trials, slice(-1, None)) if trials else self.runs.iloc[:0]

    def table(self, format: str = "text", *, y: str | Sequence[str] | None = None) -> str:
        """Return a row for each method, topology and split, with the mean and deviation over the seeds.

        The column "mixes" says whether a method averages parameters "before" its step, which lets messages
        overlap with computing, or "after" it, which often learns more in a step. A method of which any seed
        diverged shows no means, as those would flatter it.

        Args:
            format: "text", "csv" or "latex", which needs the package booktabs.
            y: The columns of `curves` to show the last values of.
        """
        check_choice("format", format, _tables.FORMATS)
        usual = [name for name in ("loss", "residual", "test_accuracy") if name in self.curves]
        return _tables.FORMATS[format](self.runs, self._columns("y", y or usual))

    def plot(self, x: str | Sequence[str] = "step", y: str | None = None) -> "Figure":
        """Return a matplotlib figure with a panel for each topology and split. Save it with `savefig`.

        A line is the mean over the seeds, which is geometric on a logarithmic axis. A band is their range.

        Args:
            x: "step", "epochs", "gradients", "bytes" or "seconds". Several give a column of panels each.
            y: A column of `curves`: by default the residual, or without one the loss.
        """
        costs = [x] if isinstance(x, str) else list(x)
        costs = ["step" if each == "steps" else each for each in costs]
        for each in costs:
            check_choice("x", each, _COSTS)
        if "seconds" in costs and self.curves["seconds"].isna().all():
            raise ValueError("these runs have no seconds; pass clock=experiments.Clock(...) to run()")
        (y,) = self._columns("y", y or ("residual" if "residual" in self.curves else "loss"))
        return _figures.draw(self.curves, costs, y)

    def _columns(self, argument: str, names: str | Sequence[str]) -> list[str]:
        known = [name for name in self.curves if name not in (*_NAMES, *_COSTS, "diverged", "mixes")]
        for name in (names := [names] if isinstance(names, str) else list(names)):
            check_choice(argument, name, known)
        return names

    def __repr__(self) -> str:
        return self.table()


def _frame(runs: Sequence[dict[str, Any]], points: slice) -> "DataFrame":
    import pandas

    return pandas.DataFrame(
        {name: run[name] for name in _NAMES}
        | {"lr": run["lr"] or math.nan, **point, "diverged": run["diverged"], "mixes": run["mixes"]}
        for run in runs
        for point in run["points"][points]
    )
