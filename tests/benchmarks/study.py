"""What the inference studies share: their options, Markdown tables and small figures."""

import argparse
import os
import sys
from pathlib import Path


def parse(description, seeds, data=None, parts=()):
    """`data` says what the study needs of others' data, and `parts` are those of it that can be run alone."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--figure", type=Path, help="write the figure to this file")
    if data:
        parser.add_argument("data", type=Path, help=data)
    if parts:
        parser.add_argument("--only", choices=parts, action="append", help="run this part alone")
    options = parser.parse_args()
    if parts:
        options.only = options.only or parts
    return options


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def header(*names):
    row(*names)
    print("|---" * len(names) + "|")


def panels(count):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(3.4 * count, 5.5), 3.3), dpi=90, layout="constrained")
    axes = figure.subplots(1, count, squeeze=False)[0]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def prefer_python_path():
    """`python -m` puts this tree before PYTHONPATH. Undo that, so that a release named there is the one measured."""
    assert "orchestrator" not in sys.modules, "too late to choose the release"
    sys.path[:0] = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    import orchestrator

    return str(Path(orchestrator.__file__).parents[1])
