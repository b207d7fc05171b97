"""One chart of the leads and the losses, drawn from the pages that the benchmark wrote."""

from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from . import harness


@dataclass(frozen=True)
class Config:
    # Paths from the repository's root.
    families: str
    models: str


def leads(page: str) -> dict[str, tuple[float, str]]:
    """For each row of a solve that has a lead, that lead and the fastest peer."""
    try:
        rows = harness.read_table((harness.CONFIGS.parent / page).read_text(encoding="utf-8"))
    except OSError as error:
        raise harness.ConfigError(str(error)) from error
    cells = {row["problems"]: row["lead"].split("× ") for row in rows if row["task"] == "solve"}
    return {name: (float(cell[0]), cell[1]) for name, cell in cells.items() if len(cell) == 2}


def run(config: Config, out: Path) -> None:
    """Draw each benchmark's lead over its fastest peer."""
    groups = {"jaxnt.solve": leads(config.families), "CVXPY models": leads(config.models)}
    figure = Figure((7, 8), layout="constrained")
    ratios = [len(group) for group in groups.values()]
    panels = figure.subplots(len(groups), sharex=True, height_ratios=ratios)
    for axes, (title, group) in zip(panels, groups.items(), strict=True):
        for name, (lead, peer) in sorted(group.items(), key=lambda item: item[1]):
            axes.barh(name, lead - 1, left=1, color="C0" if lead >= 1 else "C3")
            axes.annotate(f" {lead:.3g}× {peer}", (max(lead, 1), name), va="center", fontsize=8)
        axes.axvline(1, color="black", linewidth=0.8)
        axes.set(ylabel=title, xscale="log", xlim=(0.3, 300))
        axes.margins(y=0.02)
    ticks = [0.5, 1, 2, 5, 10, 20, 50, 100]
    panels[-1].set_xticks(ticks, [f"{tick:g}×" for tick in ticks])
    panels[-1].set_xlabel("jaxnt's throughput over the fastest peer's (below 1× is a loss)")
    harness.save(figure, out / "leads.png")


if __name__ == "__main__":
    harness.main("benchmark_chart", Config, run)
