"""Quadratic costs that tie an image to measurements. Priors see the data through these alone."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from evinv._tensors import (
    alike,
    at_least_float32,
    check_shape,
    dot,
    each_sample,
    per_sample,
    symmetric_product,
)
from evinv.operators import Laplacian, LinearOperator
from evinv.operators.axes import AxisDerivatives
from evinv.operators.gradient import (
    centred_gradient_adjoint,
    gradient,
    gradient_adjoint,
)
from evinv.operators.laplacian import filter_spectrum
from evinv.solvers.cg import ConjugateGradient, LinearSolve
from evinv.solvers.implicit import LinearMap
from evinv.solvers.preconditioner import SpectralPreconditioner
from evinv.solvers.stencil import Stencil

__all__ = ["DataTerm", "Differences", "GradientData", "LaplacianData", "LeastSquares"]

Coefficient = Tensor | float  # A number, or one value per sample.

# Keeps a preconditioner finite on the constant image, which derivatives do not see.
_SHIFT_FLOOR = 1e-5


def _is_zero(value: Coefficient) -> bool:
    return not isinstance(value, Tensor) and value == 0


class DataTerm(ABC):
    """The cost ``1/2 l'Hl - rhs'l + constant`` on log brightness ``l`` of shape ``(B, 1, H, W)``.

    Attributes:
        rhs: ``(B, 1, H, W)``.
        bound: An upper limit on the measurements' weight at any pixel.
        pull: The part of ``H`` that is diagonal: a number, or ``(B, 1, H, W)``.
        pull_bound: An upper limit on ``pull``.
        scale: Image pixels along the side of a sensor pixel.
        certainty: ``(B, 1, H, W)`` from 0 to 1, where it is known: how much evidence stands behind
            each pixel's slopes. It is no part of the cost, and guides a learned prior.
    """

    information: Tensor | None = None
    certainty: Tensor | None = None

    def __init__(self, rhs: Tensor, bound: float, scale: int = 1) -> None:
        self.rhs, self.bound, self.scale = rhs, bound, scale
        self.pull: Tensor | float = 0.0
        self.pull_bound = 0.0
        self._anchors: tuple[tuple[Tensor | float, Tensor], ...] = ()

    @abstractmethod
    def _normal(self, image: Tensor) -> Tensor:
        """The measurements' part of ``H l``."""

    @abstractmethod
    def _constant(self) -> Tensor:
        """The measurements' cost at ``l = 0``, ``(B, 1, 1, 1)``."""

    @abstractmethod
    def _inverse(
        self, smoothing: Coefficient, shift: Coefficient, bound: float | None
    ) -> LinearMap:
        """Roughly ``(measurements + smoothing grad'grad + shift)^-1``.

        With a ``bound``, the measurements count as that strong at every pixel, in all directions.
        """

    def slopes(self) -> tuple[Tensor, Tensor] | None:
        """The information and the evidence of :class:`GradientData`, if slopes are measured."""
        return None

    def pulled(
        self, weight: Tensor | float, anchor: Tensor | None = None, bound: float | None = None
    ) -> Self:
        """This cost plus ``1/2 weight (l - anchor)^2``.

        Args:
            weight: A number, or ``(B, 1, H, W)``.
            anchor: ``(B, 1, H, W)``; zero by default.
            bound: An upper limit on a weight that is a tensor; 1 by default.
        """
        result = copy.copy(self)
        if isinstance(weight, Tensor):
            check_shape("weight", weight, *self.rhs.shape)
            result.pull_bound += 1.0 if bound is None else bound
        else:
            result.pull_bound += weight
        result.pull = self.pull + weight
        if anchor is not None:
            result.rhs = self.rhs + weight * anchor
            result._anchors += ((weight, anchor),)
        return result

    def matrix(self, smoothing: Coefficient = 0.0, shift: Coefficient = 0.0) -> LinearMap:
        """The map ``H + smoothing grad'grad + shift``."""
        diagonal = self.pull + per_sample(shift, self.rhs)
        smoothing = per_sample(smoothing, self.rhs)

        def product(image: Tensor) -> Tensor:
            total = self._normal(image) + diagonal * image
            if _is_zero(smoothing):
                return total
            return total + smoothing * gradient_adjoint(gradient(image))

        return product

    def gradient(self, image: Tensor) -> Tensor:
        """The cost's gradient, ``H l - rhs``."""
        return self.matrix()(image) - self.rhs

    def cost(self, image: Tensor) -> Tensor:
        """The cost of each sample, ``(B,)``."""
        total = dot(image, self.gradient(image) - self.rhs) / 2 + self._constant()
        for weight, anchor in self._anchors:
            total = total + dot(weight * anchor, anchor) / 2
        return total.flatten()

    def majorizer(self, smoothing: float, share: float = 1.0, shift: float = 0.0) -> LinearMap:
        """Inverts a fixed matrix no smaller than ``share H + smoothing grad'grad + shift``."""
        shift += share * self.pull_bound + _SHIFT_FLOOR
        return self._inverse(smoothing, shift, share * self.bound)

    def solve(
        self,
        solver: ConjugateGradient,
        *,
        smoothing: Coefficient = 0.0,
        shift: Coefficient = 0.0,
        centre: Tensor | None = None,
        initial: Tensor | None = None,
        callback: Callable[[Tensor], None] | None = None,
    ) -> LinearSolve:
        """Minimise the cost plus ``smoothing/2 |grad l|^2 + shift/2 |l - centre|^2``."""
        shift = per_sample(shift, self.rhs)
        rhs = self.rhs if centre is None else self.rhs + shift * centre
        pull = self.pull.mean((1, 2, 3), True) if isinstance(self.pull, Tensor) else self.pull
        preconditioner = self._inverse(smoothing, pull + shift + _SHIFT_FLOOR, None)
        return solver(self.matrix(smoothing, shift), rhs, preconditioner, initial, callback)


class LeastSquares(DataTerm):
    """``1/2 weight (target - D l)^2`` for a first-derivative operator in any form.

    Args:
        operator: ``D``, no stronger than a difference over one pixel.
        target: ``b``, shaped like the operator's output.
        weight: Between 0 and 1 for each equation; 1 by default.
        direction: The flow's unit vectors, ``(B, 2, H, W)``. They speed up conjugate gradients.
        centred: Whether ``D`` is no stronger than a central difference: a tighter preconditioner.
    """

    def __init__(
        self,
        operator: LinearOperator,
        target: Tensor,
        weight: Tensor | None = None,
        direction: Tensor | None = None,
        scale: int = 1,
        centred: bool = False,
    ) -> None:
        self.operator, self.target = operator, at_least_float32(target)
        self.weight = 1.0 if weight is None else weight
        self.direction, self.centred = direction, centred
        super().__init__(operator.adjoint(self.weight * self.target), 1.0, scale)

    def _normal(self, image: Tensor) -> Tensor:
        return self.operator.adjoint(self.weight * self.operator(image))

    def _constant(self) -> Tensor:
        return dot(self.weight * self.target, self.target) / 2

    def slopes(self) -> tuple[Tensor, Tensor] | None:
        if self.direction is None:
            return None
        weighted, (x, y) = self.weight * self.direction, self.direction.split(1, 1)
        return torch.cat([x * weighted, y * weighted[:, 1:]], 1), -self.target * weighted

    def _inverse(
        self, smoothing: Coefficient, shift: Coefficient, bound: float | None
    ) -> LinearMap:
        along: tuple[Coefficient, ...] = (bound or self.bound,) * 2
        if self.direction is not None and bound is None:
            along = (self.weight * self.direction.square()).mean((2, 3)).unbind(1)
        return SpectralPreconditioner(self.rhs, along[0], along[1], smoothing, shift, self.centred)


class Differences(NamedTuple):
    """How a gradient is taken: a ``Formulation``'s stencil, in a ``Reconstructor``'s layout."""

    stencil: str = "centred"
    layout: str = "stencil"


class GradientData(DataTerm):
    """What is known of the gradient ``g`` at each pixel: the cost ``1/2 g'Ag - evidence'g``.

    One window with the centred stencil has ``A = w u u'`` and ``evidence = -w b u``, for flow
    direction ``u`` and weight ``w``. Windows of other directions simply add, so a solve costs the
    same however many are fused.

    Args:
        information: ``A`` as xx, xy and yy, ``(B, 3, H, W)``.
        evidence: ``(B, 2, H, W)``.
        bound: An upper limit on the eigenvalues of ``A``.
        differences: By default central ones, without a matrix, for which the solvers are fused.
    """

    information: Tensor

    def __init__(
        self,
        information: Tensor,
        evidence: Tensor,
        bound: float = 1.0,
        scale: int = 1,
        differences: Differences | None = None,
    ) -> None:
        check_shape("information", information, "B", 3, "H", "W")
        check_shape("evidence", evidence, len(information), 2, *information.shape[2:])
        self.information, self.evidence = alike(information.contiguous(), evidence)
        stencil, layout = differences or Differences()
        self.operator, self.centred = None, stencil != "two_point"
        if (stencil, layout) != Differences():
            self.operator = AxisDerivatives(self.evidence, stencil, layout)
        adjoint = centred_gradient_adjoint if self.operator is None else self.operator.adjoint
        super().__init__(adjoint(self.evidence), bound, scale)

    def _normal(self, image: Tensor) -> Tensor:
        if self.operator is not None:
            return self.operator.adjoint(symmetric_product(self.information, self.operator(image)))
        return Stencil(self.information, None, each_sample(0.0, self.rhs), None)(image)

    def slopes(self) -> tuple[Tensor, Tensor]:
        return self.information, self.evidence

    def _constant(self) -> Tensor:
        # The least that keeps each pixel's cost from going negative: 1/2 w b^2 for one window.
        xx, xy, yy = self.information[..., 1:-1, 1:-1].double().split(1, 1)
        x, y = self.evidence[..., 1:-1, 1:-1].double().split(1, 1)
        ridge = 1e-5 * (xx + yy) + 1e-30
        xx, yy = xx + ridge, yy + ridge
        each = (yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy)
        return (each.sum((1, 2, 3), keepdim=True) / 2).to(self.rhs.dtype)

    def _inverse(
        self, smoothing: Coefficient, shift: Coefficient, bound: float | None
    ) -> LinearMap:
        if bound is not None:
            return SpectralPreconditioner(self.rhs, bound, bound, smoothing, shift, self.centred)
        along_x, _, along_y = self.information.detach().mean((2, 3)).unbind(1)
        return SpectralPreconditioner(self.rhs, along_x, along_y, smoothing, shift, self.centred)

    def matrix(self, smoothing: Coefficient = 0.0, shift: Coefficient = 0.0) -> LinearMap:
        if self.operator is not None:
            return super().matrix(smoothing, shift)
        pull = self.pull if isinstance(self.pull, Tensor) else None
        shift = each_sample(shift if pull is not None else shift + self.pull, self.rhs)
        weights = None if _is_zero(smoothing) else each_sample(smoothing, self.rhs)
        return Stencil(self.information, pull, shift, weights)


class LaplacianData(DataTerm):
    """``1/2 |target - laplacian(l)|^2``, whose quadratic steps have a closed form.

    Args:
        target: ``(B, 1, H, W)``.
        boundary: ``neumann`` (solved by DCT), ``periodic`` (FFT) or ``dirichlet`` (DST).
    """

    def __init__(self, target: Tensor, boundary: str = "neumann") -> None:
        self.operator, self.target = Laplacian(boundary), at_least_float32(target)
        super().__init__(self.operator.adjoint(self.target), 1.0)

    def _normal(self, image: Tensor) -> Tensor:
        return self.operator(self.operator(image))

    def _constant(self) -> Tensor:
        return dot(self.target, self.target) / 2

    def _inverse(
        self, smoothing: Coefficient, shift: Coefficient, bound: float | None
    ) -> LinearMap:
        spectrum = self.operator.spectrum(self.rhs)
        symbol = spectrum * ((bound or 1) * spectrum + per_sample(smoothing, self.rhs)) + shift
        return lambda image: filter_spectrum(image, 1 / symbol, self.operator.boundary)

    def solve(
        self,
        solver: ConjugateGradient,
        *,
        smoothing: Coefficient = 0.0,
        shift: Coefficient = 0.0,
        centre: Tensor | None = None,
        initial: Tensor | None = None,
        callback: Callable[[Tensor], None] | None = None,
    ) -> LinearSolve:
        """The closed form, in which smoothing has this term's boundary. A free mean is 0."""
        if isinstance(self.pull, Tensor) or self._anchors:
            return super().solve(
                solver, smoothing=smoothing, shift=shift, centre=centre, callback=callback
            )
        boundary, spectrum = self.operator.boundary, self.operator.spectrum(self.rhs)
        shift = per_sample(shift, self.rhs)
        symbol = spectrum * (spectrum + per_sample(smoothing, self.rhs)) + shift + self.pull
        symbol = symbol.masked_fill(symbol == 0, 1)
        # Filtering the target, not rhs, avoids squaring the condition number.
        value = filter_spectrum(self.target, -spectrum / symbol, boundary)
        if centre is not None:
            value = value + filter_spectrum(centre, shift / symbol, boundary)
        if callback is not None:
            callback(value.detach())
        zeros = value.new_zeros(len(value))
        return LinearSolve(value, zeros.long(), zeros.long(), zeros)
