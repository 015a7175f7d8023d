// setup.py gives this file its instruction-set flags.
#define ISA avx512
#include "routines.h"
