"""Measures of how well log brightness matches the truth, which has another offset and gain."""

import torch


def _centred(image, border):
    image = image[..., border : image.shape[-2] - border, border : image.shape[-1] - border]
    return image - image.mean((-2, -1), keepdim=True)


def correlation(image, truth, border=4):
    image, truth = _centred(image, border), _centred(truth.to(image), border)
    return float(torch.cosine_similarity(image.flatten(), truth.flatten(), 0))


def fitted_psnr(image, truth, border=8):
    image, truth = _centred(image, border), _centred(truth.to(image), border)
    error = image * (image * truth).sum() / image.square().sum() - truth
    return float(10 * torch.log10((truth.max() - truth.min()) ** 2 / error.square().mean()))


def relative_error(value, reference):
    return float((value - reference).detach().norm() / reference.detach().norm())
