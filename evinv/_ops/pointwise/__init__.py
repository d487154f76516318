from evinv._ops.pointwise.reference import *
