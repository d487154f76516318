from evinv._ops.resampling.reference import *
