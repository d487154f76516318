from evinv._ops.differences.reference import *
