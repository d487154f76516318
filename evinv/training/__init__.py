"""Packets and losses for training loops. ``python -m evinv.training`` trains the networks."""

from evinv.training.datasets import Packet, RecordingPackets, SimulatedPackets, collate
from evinv.training.loss import reconstruction_loss
from evinv.training.self_supervision import EventLoss, event_loss

__all__ = [
    "EventLoss",
    "Packet",
    "RecordingPackets",
    "SimulatedPackets",
    "collate",
    "event_loss",
    "reconstruction_loss",
]
