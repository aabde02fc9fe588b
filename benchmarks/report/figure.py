"""Saves pictures, small enough to keep in the repository."""

from __future__ import annotations

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

IMAGES = Path(__file__).parents[2] / "docs" / "images"


def panels(count: int):
    """A figure with `count` axes, two to a row."""
    columns, rows = min(count, 2), (count + 1) // 2
    figure = Figure(figsize=(4.8 * columns, 3.4 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for ax in axes:
        ax.grid(alpha=0.25)
    return figure, axes


def save(figure: Figure, path: Path) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=95)
    Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)
