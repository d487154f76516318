from evinv._ops.contrast.reference import *
