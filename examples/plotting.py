"""What the examples with pictures share: the runs to compare, their curves, and the output folder."""

import argparse
import io
from copy import copy
from pathlib import Path

from PIL import Image

# The three variants of Conn and Vicente's method keep the colours and marks of their paper.
VARIANTS = {
    "conn-vicente, basic": ("conn-vicente", {"inexact": False, "reuse": False}, "ko-"),
    "conn-vicente, inexact": ("conn-vicente", {"inexact": True, "reuse": False}, "rx-"),
    "conn-vicente, inexact and reuse": ("conn-vicente", {"inexact": True, "reuse": True}, "b+-"),
    "default": (None, {}, "gs-"),
}


def run_variants(solve):
    return {name: traced(solve, method=method, options=options) for name, (method, options, _) in VARIANTS.items()}


def traced(solve, **keywords):
    """The result, with each best point in `path`. Unlike `history`, this includes the start."""
    path = []
    result = solve(callback=lambda intermediate_result: path.append(intermediate_result), **keywords)
    result.path = [*path, copy(result)]
    return result


def draw_curve(ax, name, xs, ys):
    ax.plot(xs, ys, VARIANTS[name][2], label=name, lw=0.9, ms=4, mfc="none")
    ax.grid(True, alpha=0.25)


def output_folder(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", nargs="?", type=Path, default=".", help="where the pictures go (default: here)")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def save(figure, path):
    """With a palette, the file is a third of the size."""
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=95)
    Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)
    print(f"wrote {path}")
