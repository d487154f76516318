from evinv._ops.cg.reference import *
