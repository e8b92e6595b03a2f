"""What TensorBoard shows beside the rates."""

from __future__ import annotations

from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import Tensor

_COLUMNS = ("precoder_step", "ris_step", "precoder_extrapolation", "ris_extrapolation")


def log_layers(logger: Any, step: int, rates: Tensor, schedule: Tensor) -> None:
    """Log `rates` [n_layers + 1] and `schedule` [n_layers, 4], as curves over training and as a picture."""
    if not isinstance(logger, TensorBoardLogger):
        return
    scalars = {f"val_rate_after_layer/{q:02d}": rate for q, rate in enumerate(rates.tolist())}
    for q, row in enumerate(schedule.tolist(), 1):
        scalars |= {f"{name}/{q:02d}": value for name, value in zip(_COLUMNS, row, strict=True)}
    logger.log_metrics(scalars, step)

    figure = Figure(figsize=(10, 3), layout="constrained")
    by_layer, steps, weights = figure.subplots(1, 3)
    by_layer.plot(rates, "o-")
    by_layer.set(xlabel="layers run", ylabel="bit/s/Hz", title="Validation rate, as the model sees it")
    for axes, columns, title in (
        (steps, (0, 1), "Normalised step"),
        (weights, (2, 3), "Extrapolation weight"),
    ):
        for column, label, style in zip(columns, ("precoder", "RIS"), ("o-", "s--"), strict=True):
            axes.plot(range(1, len(schedule) + 1), schedule[:, column], style, label=label)
        axes.set(xlabel="layer", title=title)
        axes.legend()
    if schedule.isfinite().all():
        steps.set_yscale("log")
    logger.experiment.add_figure("layers", figure, step, close=False)
