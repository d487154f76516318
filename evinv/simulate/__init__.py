"""Events from moving images, with the true flow and brightness."""

from evinv.simulate.bending import Limb, Ripple
from evinv.simulate.driving import Billboard, Drive, Ground
from evinv.simulate.examples import example
from evinv.simulate.images import dead_leaves, shapes, text
from evinv.simulate.scene import Layer, Scene
from evinv.simulate.sensor import Sensor
from evinv.simulate.simulation import Simulation, simulate
from evinv.simulate.trajectory import CameraRotation, Trajectory

__all__ = [
    "Billboard",
    "CameraRotation",
    "Drive",
    "Ground",
    "Layer",
    "Limb",
    "Ripple",
    "Scene",
    "Sensor",
    "Simulation",
    "Trajectory",
    "dead_leaves",
    "example",
    "shapes",
    "simulate",
    "text",
]
