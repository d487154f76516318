from evinv._ops.stencil.reference import *
