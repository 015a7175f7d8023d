// The register block of a matrix product.
#pragma once
#include "simd.h"

namespace gpsample::ISA {

constexpr int GEMM_ROWS = VECTOR_BYTES == 64 ? 8 : 4;

// sum[i][v] += a[i * a_row + k * a_step] * (vector v at b + k * b_step), over k < depth.
template <class T, int VECTORS>
INLINE void multiply_add(Vec<T> (&sum)[GEMM_ROWS][VECTORS], const T* a, Index a_row, Index a_step, const T* b,
                         Index b_step, Index depth) {
  _Pragma("GCC unroll 2") for (Index k = 0; k < depth; ++k, a += a_step, b += b_step) {
    Vec<T> right[VECTORS];
    UNROLL for (int v = 0; v < VECTORS; ++v) right[v] = load(b + v * LANES<T>);
    UNROLL for (int i = 0; i < GEMM_ROWS; ++i) UNROLL for (int v = 0; v < VECTORS; ++v)
      sum[i][v] += a[i * a_row] * right[v];
  }
}

}  // namespace gpsample::ISA
