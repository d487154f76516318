"""Train the networks that evinv ships. Run the same command again to resume.

`tone` prints the display's curves. Give it the folder of `prior`, and the same --scenes, --size,
--photos and --seed.
"""

from __future__ import annotations

import argparse
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from evinv.errors import EvinvError, InputError
from evinv.runs.group import choose_device, join_group
from evinv.training._recipes.recipes import Recipe, train_laplacian, train_prior, train_tone

# These made the shipped weights, the prior in two processes.
RECIPES = {
    "prior": Recipe(steps=38000, scenes=4000, size=(128, 160), batch_size=6, single_steps=24000),
    "laplacian": Recipe(steps=1500, scenes=300, size=(64, 80), batch_size=4),
}
_TRAINERS = {"prior": train_prior, "laplacian": train_laplacian}
_UNUSED = {
    "laplacian": ("single_steps", "lpips_backbone"),
    "tone": ("steps", "single_steps", "batch_size", "lpips_backbone"),
}


def _recipe(network: str, options: dict[str, Any]) -> Recipe:
    """The shipped recipe with the options that were given, each of which must act."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in _UNUSED.get(network, ()):
        if name in given:
            raise InputError(f"--{name.replace('_', '-')} does not apply to {network}")
    recipe = replace(RECIPES.get(network, RECIPES["prior"]), **given)
    if not 0 <= given.get("single_steps", 0) <= recipe.steps:
        raise InputError(f"--single-steps must be from 0 to --steps, which is {recipe.steps}")
    return recipe


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m evinv.training", description=__doc__)
    parser.add_argument("network", choices=[*RECIPES, "tone"])
    parser.add_argument("-o", "--output", type=Path, required=True, help="the run's folder")
    parser.add_argument("--steps", type=int, help="gradient steps in all")
    parser.add_argument(
        "--single-steps", type=int, help="how many of them train the prior's levels"
    )
    parser.add_argument("--scenes", type=int, help="pictures to simulate")
    parser.add_argument("--size", type=int, nargs=2, metavar=("H", "W"), help="of the samples")
    parser.add_argument("--batch-size", type=int, help="samples in a step, for each process")
    parser.add_argument("--photos", type=Path, help="a folder of photographs to film as well")
    parser.add_argument(
        "--lpips-backbone", type=Path, metavar="FILE", help="AlexNet, for a perceptual loss"
    )
    parser.add_argument("--seed", type=int)
    parser.add_argument(
        "--device", default="auto", help="cpu, cuda, cuda:1 (default: a GPU if any)"
    )
    options = vars(parser.parse_args(argv))
    network, folder, device = (options.pop(name) for name in ("network", "output", "device"))
    options["size"] = options["size"] and tuple(options["size"])
    torch.set_flush_denormal(True)  # Fading activations would otherwise slow the CPU severalfold.
    try:
        recipe = _recipe(network, options)
        if network == "tone" and device not in ("auto", "cpu"):
            raise InputError(f"--device {device} does not apply to tone, which runs on the CPU")
        with join_group() as group:
            level = logging.WARNING if group.rank else logging.INFO
            logging.basicConfig(level=level, format="%(asctime)s %(message)s", datefmt="%X")
            if network == "tone":
                outcome = "\n".join(
                    f"{name}: " + ", ".join(f"{value:.2f}" for value in curve)
                    for name, curve in train_tone(recipe, folder, group).items()
                )
            else:
                _TRAINERS[network](recipe, folder, choose_device(device), group)
                outcome = str(folder / "weights.pt")
    except (EvinvError, OSError) as error:
        parser.exit(2, f"{parser.prog}: {error}\n")
    finally:
        torch.set_flush_denormal(False)
    if group.rank == 0:
        print(outcome)


if __name__ == "__main__":
    main()
