from evinv._ops.splitting.reference import *
