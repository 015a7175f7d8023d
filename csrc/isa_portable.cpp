// setup.py gives this file its instruction-set flags.
#define ISA portable
#include "routines.h"
