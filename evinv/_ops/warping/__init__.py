from evinv._ops.warping.reference import *
