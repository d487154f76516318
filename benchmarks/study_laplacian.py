"""Images from a noisy Laplacian.

Three photographs that the CNN prior was not trained on are scaled to 120x90, the size in the paper.
Their Laplacians get seeded Gaussian noise of sigma 0.02. Each result is given its photograph's
mean, which a Laplacian cannot hold, and then scored as it is. scikit-image ships the photographs:
the motorcycle is from Middlebury (Scharstein et al. 2014), the retina is CC0, and the clock is in
the public domain.
"""

from collections.abc import Sequence

import torch
from _scenes import Study, gallery, priors_with_ffdnet, score_table
from skimage import data
from torch.nn.functional import interpolate

from evinv.evaluation import Protocol
from evinv.evaluation.clips import to_unit_range
from evinv.operators import Laplacian
from evinv.pipelines import LaplacianReconstructor

PHOTOGRAPHS = {
    "motorcycle": data.stereo_motorcycle()[0],
    "retina": data.retina(),
    "clock": data.clock(),
}
SIZE = (90, 120)


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(__file__, __doc__, arguments, real_scenes=False)
    photographs = map(to_unit_range, PHOTOGRAPHS.values())
    truth = torch.cat([interpolate(p, SIZE, mode="bilinear", antialias=True) for p in photographs])
    noise = torch.randn(truth.shape, generator=torch.Generator().manual_seed(0))
    clean = Laplacian()(truth)
    runs = {"Poisson, without noise": ("none", clean), "Poisson": ("none", clean + 0.02 * noise)}
    runs |= {name: (prior, runs["Poisson"][1]) for name, prior in priors_with_ffdnet().items()}
    rows, pictures = {}, {name: {} for name in PHOTOGRAPHS}
    for label, (prior, laplacian) in runs.items():
        images = LaplacianReconstructor(prior)(laplacian).log_brightness
        images = (images + (truth - images).mean((2, 3), keepdim=True)).clamp(0, 1)
        scores = Protocol("as they are").score(images, truth, study.lpips)
        rows[label] = {name: float(scores[name].mean()) for name in study.metrics}
        for name, image in zip(PHOTOGRAPHS, images.split(1), strict=True):
            pictures[name][label] = image
    exact = {label: rows.pop(label) for label in list(rows)[:1]}
    tables = [score_table("With noise", "prior", rows), score_table("Without", "prior", exact)]
    study.write(tables, gallery(pictures, side=1.6))


if __name__ == "__main__":
    main()
