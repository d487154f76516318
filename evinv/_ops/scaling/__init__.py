from evinv._ops.scaling.reference import *
