from evinv._ops.newton.reference import *
