"""What TensorBoard shows beside the rates."""

from __future__ import annotations

from typing import Any

import numpy as np
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import Tensor

_COLUMNS = ("precoder_step", "ris_step", "precoder_extrapolation", "ris_extrapolation")
_SUMMARY = ("gain_over_start", "gain_over_exact", "rate", "utility")


class Board(TensorBoardLogger):
    """A TensorBoard logger that drops the curve `epoch`, which stays at 0 in a run that counts steps."""

    def log_metrics(self, metrics: Any, step: int | None = None) -> None:
        super().log_metrics({name: value for name, value in metrics.items() if name != "epoch"}, step)


def is_tensorboard(logger: Any) -> bool:
    """Whether `logger` can show the summary and the picture of the layers."""
    return isinstance(logger, TensorBoardLogger)


def log_summary(logger: Any, step: int, metrics: dict[str, float]) -> None:
    """Log the main `metrics` again under "0_summary": TensorBoard sorts by name, and so opens on them."""
    logger.log_metrics({f"0_summary/val_{name}": metrics[name] for name in _SUMMARY if name in metrics}, step)


def log_layers(logger: Any, step: int, rates: np.ndarray, schedule: Tensor | None) -> None:
    """Log `rates` [n_layers + 1] and `schedule` [n_layers, 4], as curves over training and as a picture."""
    scalars = {f"val_rate_after_layer/{q:02d}": rate for q, rate in enumerate(rates.tolist())}
    for q, row in enumerate([] if schedule is None else schedule.tolist(), 1):
        scalars |= {f"{name}/{q:02d}": value for name, value in zip(_COLUMNS, row, strict=True)}
    logger.log_metrics(scalars, step)

    figure = Figure(figsize=(10, 3), layout="constrained")
    by_layer = figure.add_subplot(1, 1 if schedule is None else 3, 1)
    by_layer.plot(rates, "o-")
    by_layer.set(xlabel="layers run", ylabel="bit/s/Hz", title="Validation rate, as the model sees it")
    if schedule is not None:
        _draw_schedule(figure, schedule)
    logger.experiment.add_figure("layers", figure, step, close=False)


def _draw_schedule(figure: Figure, schedule: Tensor) -> None:
    steps, extrapolation = figure.add_subplot(1, 3, 2), figure.add_subplot(1, 3, 3)
    for axes, columns, title in (
        (steps, (0, 1), "Normalised step"),
        (extrapolation, (2, 3), "Extrapolation weight"),
    ):
        for column, label, style in zip(columns, ("precoder", "RIS"), ("o-", "s--"), strict=True):
            axes.plot(range(1, len(schedule) + 1), schedule[:, column], style, label=label)
        axes.set(xlabel="layer", title=title)
        axes.legend()
    if schedule.isfinite().all():
        steps.set_yscale("log")
