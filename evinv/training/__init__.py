"""Packets and losses for training loops. ``python -m evinv.training`` trains the networks."""

from evinv.pipelines.adapted import Adaptation, AdaptedReconstructor
from evinv.training.datasets import Packet, RecordingPackets, SimulatedPackets, collate
from evinv.training.loss import reconstruction_loss
from evinv.training.self_supervision import EventLoss, event_loss
from evinv.training.tuning import adapt

__all__ = [
    "Adaptation",
    "AdaptedReconstructor",
    "EventLoss",
    "Packet",
    "RecordingPackets",
    "SimulatedPackets",
    "adapt",
    "collate",
    "event_loss",
    "reconstruction_loss",
]
