from evinv._ops.smoothing.reference import *
