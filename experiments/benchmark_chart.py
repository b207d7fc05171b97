"""One chart of the leads and the losses, drawn from the pages that the benchmarks wrote."""

from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from . import harness


@dataclass(frozen=True)
class Config:
    # Paths from the repository's root.
    families: str
    models: str


def _first_table(page: str) -> list[dict[str, str]]:
    try:
        text = (harness.CONFIGS.parent / page).read_text(encoding="utf-8")
    except OSError as error:
        raise harness.ConfigError(str(error)) from error
    lines = text[text.index("\n|") :].strip().split("\n\n")[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line[1:-1].split("|")] for line in lines)
    return [dict(zip(header, row, strict=True)) for row in rows]


def leads(config: Config) -> dict[str, dict[str, tuple[float, str]]]:
    """For each group and problem, the lead over the fastest peer, and that peer."""
    families = {
        row["family"]: (float(row["speed-up"][:-1]), row["fastest peer, µs"].split()[1])
        for row in _first_table(config.families)
        if row["task"] == "solve"
    }
    cells = {row["model"]: row["lead over the fastest peer"] for row in _first_table(config.models)}
    pairs = {name: cell.split("x ") for name, cell in cells.items() if "x " in cell}
    models = {name: (float(lead), peer) for name, (lead, peer) in pairs.items()}
    return {"jaxnt.solve": families, "CVXPY models": models}


def run(config: Config, out: Path) -> None:
    """Draw each benchmark's lead over its fastest peer."""
    groups = leads(config)
    figure = Figure((7, 6.5), layout="constrained")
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
