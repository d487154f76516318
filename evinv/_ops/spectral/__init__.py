from evinv._ops.spectral.reference import *
