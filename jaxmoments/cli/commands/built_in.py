"""The commands that need no run file."""

from pathlib import Path

from jaxmoments.cli.commands._remarks import progress_bar
from jaxmoments.cli.output import write_summary
from jaxmoments.sky import run_demo


def demo(folder: Path) -> None:
    """Simulate, fit twice, print and draw."""
    from jaxmoments.plots import demo_figure

    print("A bright patch with four layers each of dust and synchrotron, as PICO would see it.\n")
    with progress_bar("Compiling and fitting", None):
        outcome = run_demo()
    print(outcome.table(), end="\n\n")
    scores = outcome.scores()
    best = scores["with moments"]
    write_summary(folder, {"chi2": best["chi2"], "dof": best["dof"], "fits": scores})
    demo_figure(outcome).savefig(folder / "demo.png")


def paper(folder: Path, realisations: int) -> None:
    """Recompute, print and draw."""
    from jaxmoments.paper import STEPS, recompute

    with progress_bar("Recomputing", STEPS) as advance:
        report = recompute(advance, realisations)
    report.write(folder)
    print(report.table())
    write_summary(folder, {"computed": report.computed, "published": report.published})
