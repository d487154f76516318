"""Cost against iterations.

The first `ecd` scene, from a flat start. The data term is shown apart from the whole objective.
The CNN prior has no formula, so only its data term is known; its first step is the TV solution.
It is trained to match the scene and not the noisy events, so its data term may rise.
"""

from collections.abc import Sequence

import torch
from _scenes import PRIORS, Study
from matplotlib.figure import Figure

import evinv
from evinv.evaluation.tables import Cell, Table
from evinv.imaging.display import tone_map
from evinv.priors import make_prior
from evinv.solvers import ADMM, ConjugateGradient

LONG_RUN = {"tikhonov": ConjugateGradient(1e-6), "tv": ADMM(500), "beltrami": ADMM(500)}


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(__file__, __doc__, arguments)
    case = study.cases("ecd")[0]
    data = evinv.Reconstructor().data_term(case.events, case.motion)
    figure = Figure((11, 1.7 * len(PRIORS)), layout="constrained")
    grid, rows = figure.subplots(len(PRIORS), 5), []
    for name, (plot, *panels) in zip(PRIORS, grid, strict=True):
        prior = make_prior(name)
        solution = prior(data, history=True)
        costs, last = solution.costs.flatten(), len(solution.costs) - 1
        plot.semilogy([float(data.cost(x)) for x in solution.iterates], "--", label="data term")
        plot.set(ylabel=name, xlabel="iteration")
        cells = [name, str(last), f"{costs[0]:.2f}", f"{costs[-1]:.2f}", "-", "-"]
        if name in LONG_RUN:
            plot.semilogy(costs, label="objective")
            prior.solver = LONG_RUN[name]
            settled = prior(data).log_brightness
            least = float(data.cost(settled) + prior.penalty(settled))
            cells[-2:] = f"{least:.2f}", f"{costs[-1] / least - 1:.2%}"
        rows.append([Cell(text) for text in cells])
        steps = (1, 2, (last + 2) // 2, last) if last > 3 else range(last + 1)
        for panel, step in zip(panels, steps, strict=False):
            panel.imshow(
                tone_map(solution.iterates[step])[0, 0].numpy(), cmap="gray", vmin=0, vmax=1
            )
            panel.set_title(f"iteration {step}", fontsize=9)
            panel.axis("off")
    grid[0, 0].legend(fontsize=8)
    header = ["prior", "iterations", "first cost", "last cost", "cost after a long run", "excess"]
    study.write([Table(f"The default solvers on {case.name}", header, rows)], figure)


if __name__ == "__main__":
    main()
