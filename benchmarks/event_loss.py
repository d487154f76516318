"""How event_loss ranks flows, and what descent from zero finds.

python benchmarks/event_loss.py [DATA]     (the folder that holds scenes/, for the real packets)
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from torch import Tensor

from evinv import Events
from evinv.training import SimulatedPackets, collate, event_loss

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import flow_checks as checks
import motion_checks


def report(name: str, events: Events, flow: Tensor) -> None:
    true = event_loss(events, flow)
    losses = [event_loss(events, rival) for rival in checks.rivals(flow).values()]
    squeezed = [event_loss(events, c, flow_kind="displacement") for c in checks.collapsing(events)]
    best = squeezed[0]
    for loss in squeezed:
        best = best.minimum(loss)
    wins = sum(all(true[k] < loss[k] for loss in (*losses, best)) for k in range(len(true)))
    errors = [checks.error_at_events(events, at, flow) for at in (0, checks.descend(events))]
    cells = [f"{value.mean():.2f}" for value in (true, *losses, best, *errors)]
    print(f"| {name} | {wins} of {len(true)} |", " | ".join(cells), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    data = parser.parse_args().data
    batch = collate(list(SimulatedPackets(32, seed=5)))
    header = ["packets", "true flow wins", "true", *checks.rivals(batch.flow), "best collapse"]
    header += ["travel (px)", "error after descent (px)"]
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    report("SimulatedPackets", batch.events, batch.flow)
    for motion in ("rotation", "zoom", "depth", "object"):
        scene = motion_checks.scene(motion, 6)
        report(f"simulated {motion}", scene.events, scene.flow())
    for folder in sorted(data.glob("scenes/ecd_*")) if data else ():
        report(f"real {folder.name}", *checks.rotating_camera(folder))


if __name__ == "__main__":
    main()
