from evinv._ops.sampling.reference import *
