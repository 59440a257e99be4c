"""The kernels, compiled for AVX2 and FMA. Import only where `has_avx2()` holds."""

include "kernels.pxi"
