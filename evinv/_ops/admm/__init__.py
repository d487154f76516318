from evinv._ops.admm.reference import *
