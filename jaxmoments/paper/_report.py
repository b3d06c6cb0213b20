"""The table of published against computed values, and the figures beside it."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes

from jaxmoments.plots import COLOURS, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


FREQUENCY = "Frequency (GHz)"


class Report:
    """Collects one section after another."""

    def __init__(self) -> None:
        self.computed: dict[str, dict[str, float]] = {}
        self.published: dict[str, dict[str, str]] = {}
        self._figures: dict[str, "Figure"] = {}

    def add(self, case: str, computed: Mapping[str, Any], published: str = "") -> None:
        """One row. `published` holds the paper's values as printed, in the same order."""
        self.computed[case] = {name: float(value) for name, value in computed.items()}
        self.published[case] = dict(zip(computed, published.split(), strict=bool(published)))

    def extend(self, other: "Report") -> None:
        self.computed |= other.computed
        self.published |= other.published
        self._figures |= other._figures

    def figure(self, name: str, title: str, panels: int = 1) -> list[Axes]:
        """The axes of a new figure, side by side."""
        figure = self._figures[name] = new_figure(0.6 + 5.6 * panels, 4.6)
        figure.suptitle(title)
        row = list(figure.subplots(1, panels, squeeze=False)[0])
        for axes in row:
            axes.set_prop_cycle(color=COLOURS)
        return row

    def table(self) -> str:
        """As Markdown."""
        lines = ["| Case | Quantities | Published | Computed |", "|---|---|---|---|"]
        for case, computed in self.computed.items():
            published = ", ".join(self.published[case].values()) or "-"
            has_digits = bool(self.published[case])
            ours = ", ".join(
                f"{round(value, 12) + 0:.6g}" if has_digits else f"{value:.3g}"
                for value in computed.values()
            )
            names = ", ".join(computed)
            names = "k = 2 to 12" if names.startswith("k=") else names.replace("temperature", "T")
            lines.append(f"| {case} | {names} | {published} | {ours} |")
        return "\n".join(lines) + "\n"

    def write(self, folder: Path) -> None:
        (folder / "table.md").write_text(self.table(), encoding="utf-8")
        for name, figure in self._figures.items():
            for axes in figure.axes:
                if axes.get_legend_handles_labels()[0]:
                    axes.legend(frameon=False, fontsize="small")
            figure.savefig(folder / f"{name}.png")


def picked(values: Mapping[str, float], count: int) -> dict[str, float]:
    """The first parameters of a fit, with moments as omegas."""
    return dict([item for item in values.items() if not item[0].startswith("coefficient")][:count])
