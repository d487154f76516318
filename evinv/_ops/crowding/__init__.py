from evinv._ops.crowding.reference import *
