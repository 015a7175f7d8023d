// setup.py gives this file its instruction-set flags.
#define ISA avx2
#include "routines.h"
