"""What each correction to the paper's formulation is worth.

One window of each scene, with TV and the stretch protocol. The first table takes one correction
out of evinv's defaults at a time. The second adds them to the paper's formulation one by one.
"""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial

import torch
from _scenes import Case, Study, gallery, score_table

import evinv
from evinv.pipelines import PRESETS, Formulation

CORRECTIONS = {
    "balance": "balanced ON and OFF thresholds",
    "exponentiate": "the tone curve",
    "blur": "a blurred IWE",
    "stencil": "the centred stencil",
    "mean_pull": "the pull to the mean",
    "time_in_view": "time in view",
    "slow": "less weight on slow pixels",
    "lag": "making up for the events' lag",
}


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(__file__, __doc__, arguments)
    cases = study.cases()
    ours, paper = PRESETS["default"], PRESETS["paper"]
    differing = [
        f.name for f in fields(Formulation) if getattr(ours, f.name) != getattr(paper, f.name)
    ]
    # What is no correction of its own (the units, and the weight that goes with them) comes last.
    steps = {CORRECTIONS[name]: [name] for name in CORRECTIONS if name in differing}
    steps["evinv's units and weight"] = [name for name in differing if name not in CORRECTIONS]

    removed, added = {"evinv's defaults": ours}, {"the paper's formulation": paper}
    for label, names in steps.items():
        removed[f"without {label}"] = replace(ours, **{n: getattr(paper, n) for n in names})
        so_far = list(added.values())[-1]
        added[f"+ {label}"] = replace(so_far, **{n: getattr(ours, n) for n in names})

    def reconstruct(formulation: Formulation, case: Case) -> torch.Tensor:
        return evinv.Reconstructor("tv", preset=formulation)(case.events, case.motion).image

    tables = [
        score_table(
            title,
            "formulation",
            {label: study.score_cases(cases, partial(reconstruct, f)) for label, f in rows.items()},
        )
        for title, rows in (("One taken out", removed), ("Added one by one", added))
    ]
    pictures = {
        label: {case.name: reconstruct(formulation, case) for case in cases[:5]}
        for label, formulation in (("paper", paper), ("evinv", ours))
    }
    study.write(tables, gallery(pictures))


if __name__ == "__main__":
    main()
