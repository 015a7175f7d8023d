// A function of the squared distance from a table of polynomials. gpsample_torch/linalg/lookup.py gives the layout.
#pragma once
#include "simd.h"

namespace gpsample::ISA {

constexpr int LOOKUP_TERMS = 8, PIECE_BITS = 4;

// Each lane's row, turned into one vector for each coefficient. Whole loads and shuffles beat gathers.
INLINE void load_columns(const double* const* rows, Doubles* columns) {
#if defined(__AVX512F__)
  UNROLL for (int half = 0; half < LOOKUP_TERMS; half += 4) {
    Doubles pairs[4];
    UNROLL for (int i = 0; i < 4; ++i) {
      const __m512d lower = _mm512_castpd256_pd512(_mm256_loadu_pd(rows[i + (i & 2)] + half));
      pairs[i] = _mm512_mask_broadcast_f64x4(lower, 0xf0, _mm256_loadu_pd(rows[i + (i & 2) + 2] + half));
    }
    const Doubles even[2] = {_mm512_unpacklo_pd(pairs[0], pairs[1]), _mm512_unpacklo_pd(pairs[2], pairs[3])};
    const Doubles odd[2] = {_mm512_unpackhi_pd(pairs[0], pairs[1]), _mm512_unpackhi_pd(pairs[2], pairs[3])};
    columns[half] = _mm512_shuffle_f64x2(even[0], even[1], 0x88);
    columns[half + 1] = _mm512_shuffle_f64x2(odd[0], odd[1], 0x88);
    columns[half + 2] = _mm512_shuffle_f64x2(even[0], even[1], 0xdd);
    columns[half + 3] = _mm512_shuffle_f64x2(odd[0], odd[1], 0xdd);
  }
#elif defined(__AVX2__)
  UNROLL for (int k = 0; k < LOOKUP_TERMS; k += 2) {
    const __m256d a = _mm256_loadu2_m128d(rows[2] + k, rows[0] + k), b = _mm256_loadu2_m128d(rows[3] + k, rows[1] + k);
    columns[k] = _mm256_unpacklo_pd(a, b);
    columns[k + 1] = _mm256_unpackhi_pd(a, b);
  }
#else
  UNROLL for (int k = 0; k < LOOKUP_TERMS; ++k) columns[k] = Doubles{rows[0][k], rows[1][k]};
#endif
}

struct Lookup {
  typedef int64_t Integers __attribute__((vector_size(VECTOR_BYTES)));
  using Bits = Traits<double>::Bits;
  static constexpr int SHIFT = 52 - PIECE_BITS;
  static constexpr uint64_t ONE = uint64_t(1023) << 52;
  const double* table;
  const Index offset = Index(table[0]), last = Index(table[1]);

  // The polynomials of `s`, and their variable.
  __attribute__((always_inline)) Doubles pieces(Doubles s, Doubles* columns) const {
    Integers index = (Integers)((Bits)s >> SHIFT) + offset;
    index = index < 1 ? Integers{} + 1 : index;
    index = index > last ? Integers{} + last : index;
    const double* rows[LANES<double>];
    const Integers addresses = index * Index(LOOKUP_TERMS * sizeof(double)) + Index(intptr_t(table));
    memcpy(rows, &addresses, sizeof rows);
    __asm__("" : "+m"(rows));  // loading the addresses is cheaper than taking them out of the register
    load_columns(rows, columns);
    return (Doubles)(((Bits)s << (64 - SHIFT) >> 12) | ONE) - 1.5;
  }

  __attribute__((always_inline)) Doubles value(Doubles s) const {
    Doubles columns[LOOKUP_TERMS];
    const Doubles x = pieces(s, columns);
    Doubles sum = columns[LOOKUP_TERMS - 1];
    UNROLL for (int k = LOOKUP_TERMS - 2; k >= 0; --k) sum = sum * x + columns[k];
    return sum;
  }

  Floats value(Floats s) const {
    for (int lane = 0; lane < LANES<float>; ++lane) s[lane] = float(value(splat(double(s[lane])))[0]);
    return s;
  }

  // In s.
  Doubles derivative(Doubles s) const {
    Doubles columns[LOOKUP_TERMS], sum = {};
    const Doubles x = pieces(s, columns), octave = (Doubles)((Bits)s >> 52 << 52);
    UNROLL for (int k = LOOKUP_TERMS - 1; k >= 1; --k) sum = sum * x + double(k) * columns[k];
    return sum * double(1 << PIECE_BITS) / octave;
  }
};

}  // namespace gpsample::ISA
