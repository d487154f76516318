"""Packets for training loops. ``python -m evinv.training`` trains the shipped networks."""

from evinv.training.datasets import Packet, RecordingPackets, SimulatedPackets, collate
from evinv.training.loss import reconstruction_loss

__all__ = ["Packet", "RecordingPackets", "SimulatedPackets", "collate", "reconstruction_loss"]
