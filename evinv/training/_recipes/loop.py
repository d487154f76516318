"""The seeded, resumable loop that trains the shipped networks."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable
from pathlib import Path
from random import Random

import torch
from torch import Tensor, distributed, nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from evinv.priors.unet import save_weights
from evinv.runs.group import Group
from evinv.training._recipes.muon import Muon

logger = logging.getLogger(__name__)

_WARM_UP_STEPS = 50
# The rate is constant until this share of the steps is left, so a run can be lengthened till then.
_DECAY_SHARE = 0.7


class Trainer:
    """Muon for the hidden convolutions, AdamW for the rest, and a running mean of the weights.

    Args:
        model: Its parameters are trained in place.
        loss: The loss of a step's batch, which it must draw with the given generator alone.
        folder: Receives ``state.pt``, from which a run resumes exactly, and ``weights.pt``.
        group: Each of its processes draws its own batch, and their gradients are averaged.
        validate: A model's loss on samples that are not trained on. With it, ``weights.pt`` holds
            the best of the saved means, and not the last.
    """

    def __init__(
        self,
        model: nn.Module,
        loss: Callable[[int, Random], Tensor],
        folder: Path,
        seed: int = 0,
        rate: float = 0.003,
        group: Group | None = None,
        validate: Callable[[nn.Module], float] | None = None,
    ) -> None:
        self.group, self.validate = group or Group(), validate
        self.model, self.loss, self.folder, self.seed = model, loss, folder, seed
        hidden: list[Tensor] = []
        others: list[Tensor] = []
        for name, parameter in model.named_parameters():
            (hidden if parameter.ndim == 4 and ".head." not in name else others).append(parameter)
        self.optimizers = {
            "muon": Muon(hidden, rate, weight_decay=0.03),
            "adam": torch.optim.AdamW(others, rate / 10, (0.9, 0.99), weight_decay=0),
        }
        self.average = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.99))
        self.step, self.seconds, self.best = 0, 0.0, math.inf
        if (folder / "state.pt").exists():
            state = torch.load(folder / "state.pt", map_location="cpu", weights_only=True)
            self.step, self.seconds = state["step"], state["seconds"]
            self.best = state.get("best", math.inf)
            for name, part in self._parts().items():
                part.load_state_dict(state[name])

    def _parts(self) -> dict[str, nn.Module | torch.optim.Optimizer]:
        return {"model": self.model, "average": self.average, **self.optimizers}

    def run(self, steps: int, save_every: int = 1000, since: int = 0) -> None:
        """Train until ``steps`` steps have been taken in all, on a schedule from ``since`` on."""
        losses, clock = [], time.process_time()
        while self.step < steps:
            losses.append(self._take_step(self.step - since, steps - since))
            if self.step % save_every == 0 or self.step == steps:
                self.seconds += time.process_time() - clock
                self.group.by_leader(self._save)
                mean = sum(losses) / len(losses)
                logger.info("step %d/%d loss %.4f cpu %.0f s", self.step, steps, mean, self.seconds)
                losses, clock = [], time.process_time()

    def _take_step(self, done: int, total: int) -> float:
        rising, falling = (done + 1) / _WARM_UP_STEPS, (1 - done / total) / _DECAY_SHARE
        self.model.zero_grad()
        rank = f" rank {self.group.rank}" if self.group.rank else ""
        loss = self.loss(self.step, Random(f"{self.seed} step {self.step}{rank}"))
        loss.backward()
        average_gradients(self.model, self.group)
        # One batch that overflows must not end hours of work.
        if nn.utils.clip_grad_norm_(self.model.parameters(), 1.0).isfinite():
            for optimizer in self.optimizers.values():
                optimizer.param_groups[0]["lr"] = optimizer.defaults["lr"] * min(rising, falling, 1)
                optimizer.step()
            self.average.update_parameters(self.model)
        self.step += 1
        return loss.item()

    def _save(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        if self._is_best():
            save_weights(self.average.module, self.folder / "weights.pt")
        state = {name: part.state_dict() for name, part in self._parts().items()}
        progress = {"step": self.step, "seconds": self.seconds, "best": self.best}
        save_atomically(state | progress, self.folder / "state.pt")

    @torch.no_grad()
    def _is_best(self) -> bool:
        if self.validate is None:
            return True
        loss = self.validate(self.average.module)
        logger.info("step %d validation loss %.4f", self.step, loss)
        self.best = min(loss, self.best)
        return loss == self.best


def average_gradients(model: nn.Module, group: Group) -> None:
    """Give every process the mean of all their gradients, in one exchange.

    ``DistributedDataParallel`` would need the loss to go through ``forward``, and a fixed set of
    parameters to train.
    """
    if group.size == 1:
        return
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    own = [torch.zeros_like(each) if each.grad is None else each.grad for each in trained]
    total = torch.cat([each.flatten() for each in own]).cpu()
    distributed.all_reduce(total, group=group.handle)
    means = (total.to(own[0].device) / group.size).split([each.numel() for each in own])
    for parameter, gradient, mean in zip(trained, own, means, strict=True):
        parameter.grad = gradient.copy_(mean.view(gradient.shape))


def save_atomically(content: object, path: Path) -> None:
    """An interrupted run leaves the previous file whole."""
    partial = path.with_suffix(".partial")
    torch.save(content, partial)
    partial.replace(path)
