"""`python -m benchmarks.chart` draws the bold ratios of docs/performance.md, so that the two cannot disagree."""

import re
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from benchmarks.harness import times

DOCS = Path(__file__).parents[1] / "docs"
WIN, LOSS = "#3b6ea5", "#c4492f"


class Bar(NamedTuple):
    label: str
    ratio: float


def bold_rows(page: str) -> dict[str, list[Bar]]:
    """By section. Such a row reads: job, our time, peer, its time, **ratio**."""
    sections: dict[str, list[Bar]] = {}
    title = ""
    for line in page.splitlines():
        if line.startswith("## "):
            title = line.removeprefix("## ")
        elif row := re.fullmatch(r"\| (.+) \| .+ \| (.+) \| .+ \| \*\*([\d.]+)x\*\* \|", line):
            sections.setdefault(title, []).append(Bar(f"{row[1]} ({row[2]})".replace("`", ""), float(row[3])))
    return sections


def draw(sections: dict[str, list[Bar]], path: Path) -> None:
    counts = [len(bars) for bars in sections.values()]
    figure = Figure(figsize=(9, 1.2 + 0.26 * sum(counts)), layout="constrained")
    panels = figure.subplots(len(sections), sharex=True, height_ratios=counts, squeeze=False)[:, 0]
    for axes, (title, bars) in zip(panels, sections.items(), strict=True):
        labels, ratios = zip(*bars, strict=True)
        colours = [WIN if ratio >= 1 else LOSS for ratio in ratios]
        drawn = axes.barh(labels, [ratio - 1 for ratio in ratios], left=1, color=colours)
        axes.bar_label(drawn, list(map(times, ratios)), padding=3)
        axes.axvline(1, color="black", linewidth=1)
        axes.set_title(title, loc="left", fontweight="bold")
        axes.set_ylim(len(bars) - 0.4, -0.6)
        axes.spines[["top", "right"]].set_visible(False)
    every = [bar.ratio for bars in sections.values() for bar in bars]
    panels[-1].set(xscale="log", xlim=(min(*every, 1) / 2, 2 * max(every)))
    panels[-1].set_xlabel("the peer's time over ours; left of 1, the peer wins")
    panels[-1].xaxis.set_major_formatter("{x:g}")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    draw(bold_rows((DOCS / "performance.md").read_text(encoding="utf-8")), DOCS / "images" / "speed.png")
