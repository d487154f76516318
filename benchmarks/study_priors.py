"""The priors side by side.

Each scene gives one window, with motion estimated from its events: the whole packet for `ecd`, and
60 ms of the middle saccade for `ncaltech`. Scores follow the stretch protocol.
"""

from collections.abc import Sequence

import torch
from _scenes import Study, gallery, priors_with_ffdnet, score_table

import evinv


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(__file__, __doc__, arguments)
    cases = study.cases()
    models = {name: evinv.Reconstructor(prior) for name, prior in priors_with_ffdnet().items()}
    images = {
        case.name: {name: model(case.events, case.motion).image for name, model in models.items()}
        for case in cases
    }
    rows = {
        name: study.score_cases(cases, lambda case, name=name: images[case.name][name])
        for name in models
    }
    shown = {name: images[name] for name in list(images)[:5]}
    study.write([score_table("Means over each group of scenes", "prior", rows)], gallery(shown))


if __name__ == "__main__":
    main()
