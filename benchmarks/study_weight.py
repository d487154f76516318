"""The prior's weight.

Each prior's default weight is scaled from a tenth to tenfold, on one window of each `ecd` scene.
Too little leaves streaks along the flow, and too much wipes out texture. Stretch protocol.
"""

from collections.abc import Sequence

import torch
from _scenes import PRIORS, Study, gallery, score_table

import evinv
from evinv.priors import make_prior

FACTORS = (0.1, 0.3, 1, 3, 10)


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(__file__, __doc__, arguments)
    cases = study.cases("ecd")
    tables, pictures = [], {}
    for prior in PRIORS:
        rows, pictures[prior] = {}, {}
        for factor in FACTORS:
            weight = factor * float(make_prior(prior).weight)
            model = evinv.Reconstructor(prior, weight=weight)
            images = {case.name: model(case.events, case.motion).image for case in cases}
            label = f"{weight:.3g}{' (default)' * (factor == 1)}"
            rows[label] = study.score_cases(cases, lambda case, images=images: images[case.name])
            pictures[prior][f"{factor} x default"] = images[cases[0].name]
        tables.append(score_table(prior, "weight", rows))
    study.write(tables, gallery(pictures))


if __name__ == "__main__":
    main()
