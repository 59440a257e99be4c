# Every Cython kernel, in the order of their dependence. Each build of them includes this file.

include "common.pxi"
include "columns.pxi"
include "bspline.pxi"
include "grouping.pxi"
include "terms.pxi"
include "products.pxi"
include "powers.pxi"
include "records.pxi"
