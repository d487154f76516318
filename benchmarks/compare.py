"""evinv beside FireNet, FireNet+ and PIE-Net.

Every method runs on whole recordings with one set of defaults, and is scored by the stretch
protocol. `eq.` is after histogram equalisation. The networks use their published weights, and take
a step for every 0.35 events per pixel from the start of the recording. The `ecd` packets hold only
20-30k events, so the networks start cold there, which understates them.

`wild` holds moving cameras with noise, gaps, low light and unequal thresholds. In `still` the
camera rests, so events show only what moves: `detail` counts the pixels where they fired, and is
the one measure that means much there.

The events of `long` are **simulated**, at 346x260, by a sensor model that shares no code with
evinv's. All other groups are real. Its scenes last about 3 s, and are scored after the first
second, so the networks are warm. `cups`, `dog` and `drive` are real clips, interpolated tenfold by
optical flow, and `room` is rendered.

The trained weights of E2VID, ECNN and BTEB were not at hand, so they have no row.
"""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from _scenes import CREDIT, RESULTS, SIMULATED_CREDIT, gallery, load_clip, save_figure
from tqdm import tqdm

from evinv.evaluation import LPIPS, Clip, PIENet, Protocol, Results, run_benchmark, write_report
from evinv.evaluation.networks import NETWORKS
from evinv.evaluation.results import FrameScore, Sample
from evinv.evaluation.tables import Cell, Table, method_table
from evinv.settings import Settings

METRICS = ("mse", "ssim", "lpips", "detail", "eq_mse", "eq_ssim", "eq_lpips", "flicker")
REAL_GROUPS = ("ecd", "ncaltech", "shake", "still", "wild")
GROUPS = (*REAL_GROUPS, "long")
TITLES = {
    "tikhonov": "evinv tikhonov",
    "tv": "evinv tv",
    "cnn": "evinv cnn",
    "causal": "evinv default, causal",
    "fast": "evinv fast",
    "paper": "evinv tv, paper preset",
    "firenet": "FireNet",
    "firenet+": "FireNet+",
    "pie-net": "PIE-Net",
}
PICTURED = [TITLES[name] for name in ("paper", "tikhonov", "tv", "cnn", "causal")]
COMMAND = "python benchmarks/compare.py --scenes SCENES --weights WEIGHTS"


def our_methods() -> dict[str, Settings]:
    methods = {name: Settings(name) for name in ("tikhonov", "tv", "cnn")}
    return methods | {
        "causal": Settings(mode="causal"),
        "fast": Settings(fast=True),
        "paper": Settings("tv", preset="paper"),
    }


def load_network(name: str, weights: Path) -> torch.nn.Module:
    if name == "pie-net":
        return PIENet()
    return NETWORKS[name].load(weights / f"{name.replace('+', '_plus')}.pth")


def score(name: str, clips: Sequence[Clip], lpips: LPIPS, options: argparse.Namespace) -> Results:
    """One row's results, from the cache unless they are to be computed again."""
    ours, path = our_methods(), options.cache and options.cache / f"{name}.pt"
    if path and path.exists() and name not in (ours if options.only is None else options.only):
        with torch.serialization.safe_globals([Results, Protocol, FrameScore, Sample]):
            results = torch.load(path, weights_only=True)
        if results.recordings == [clip.name for clip in clips]:
            return results
    methods = {TITLES[name]: ours.get(name) or load_network(name, options.weights)}
    with tqdm(desc=name, total=sum(len(clip.times) for clip in clips), disable=None) as bar:
        results = run_benchmark(
            clips, methods, lpips=lpips, device=options.device, progress=bar.update
        )
    if results.failures:
        raise SystemExit("\n".join(results.failures))
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(results, path)
    return results


def merge(parts: Sequence[Results]) -> Results:
    merged = parts[0]
    for part in parts[1:]:
        merged.methods += part.methods
        merged.scores += part.scores
        for sample, same in zip(merged.samples, part.samples, strict=True):
            sample.images |= same.images
    return merged


def group_of(scene: str) -> str:
    return scene.partition("_")[0]


def scene_table(group: str, results: Results) -> Table:
    sequences = results.by_sequence()
    rows = [
        [Cell(method)]
        + [
            Cell(" / ".join(f"{row[method].metrics[name]:.3f}" for name in METRICS[:4]))
            for row in sequences.values()
        ]
        for method in results.methods
    ]
    return Table(f"{group}, each scene: MSE / SSIM / LPIPS / detail", ["method", *sequences], rows)


def group_tables(group: str, results: Results) -> list[str]:
    """The group's means, and its scenes if it has several, as Markdown."""
    own = replace(results, scores=[s for s in results.scores if group_of(s.recording) == group])
    tables = [method_table(group, own.overall(), METRICS, timed=False)]
    if len(own.by_sequence()) > 1:
        tables.append(scene_table(group, own))
    return [table.markdown() for table in tables]


def kept_tables(group: str, page: Path) -> list[str]:
    """What an earlier run wrote of the group."""
    text = page.read_text("utf-8") if page.exists() else ""
    return re.findall(rf"^### {group}\b.*\n\n(?:\|.*\n)+", text, re.MULTILINE)


def draw(results: Results, path: Path) -> None:
    last_samples = {group_of(sample.recording): sample for sample in results.samples}
    pictures = {
        sample.recording: {name: sample.images[name][None, None] / 255 for name in PICTURED}
        for group, sample in last_samples.items()
        if group in REAL_GROUPS
    }
    save_figure(gallery(pictures), path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=Path, required=True)
    parser.add_argument(
        "--weights",
        type=Path,
        required=True,
        help="a folder with firenet.pth, firenet_plus.pth and alexnet_features.pth",
    )
    parser.add_argument(
        "--groups", nargs="+", choices=GROUPS, default=GROUPS, help="the others' tables are kept"
    )
    parser.add_argument("--cache", type=Path, help="keeps each row; the networks' are reused")
    parser.add_argument("--only", nargs="*", choices=TITLES, help="reuse all cached rows but these")
    parser.add_argument("--report", type=Path, help="a folder for the full report, with HTML")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("-o", "--output", type=Path, default=RESULTS)
    options = parser.parse_args()

    scenes = sorted(options.scenes.glob("*/"))
    clips = [load_clip(scene) for scene in scenes if group_of(scene.name) in options.groups]
    measured = {group_of(clip.name) for clip in clips}
    if not measured:
        raise SystemExit(f"{options.scenes} has no scene of {', '.join(options.groups)}")
    lpips = LPIPS(options.weights / "alexnet_features.pth")
    results = merge([score(name, clips, lpips, options) for name in TITLES])
    if options.report:
        write_report(results, options.report, overwrite=True)

    path = options.output / "compare.md"
    tables = [
        table
        for group in GROUPS
        for table in (
            group_tables(group, results) if group in measured else kept_tables(group, path)
        )
    ]
    title, _, method = __doc__.partition("\n")
    page = [
        f"# {title.rstrip('.')}\n",
        f"{method.strip()}\n",
        f"Made by `{COMMAND}`. evinv's default prior is `{Settings().effective_prior}`.\n",
        *tables,
        "![One frame of each real group](compare.png)\n",
        f"{CREDIT} {SIMULATED_CREDIT}\n",
    ]
    options.output.mkdir(parents=True, exist_ok=True)
    if measured.issuperset(REAL_GROUPS):
        draw(results, options.output / "compare.png")
    path.write_text("\n".join(page), "utf-8")
    print(*tables, sep="\n")


if __name__ == "__main__":
    main()
