// Kernel entries, a strip of STRIP rows at a time, into a buffer that stays in the first cache.
#pragma once
#include "elementary.h"

namespace gpsample::ISA {

constexpr int STRIP = 4;
constexpr int TILE = 256;                            // the most columns in a strip
template <class T> constexpr int STEP = 2 * LANES<T>;  // a strip's width is a multiple of this

// Lays points out as [group of LANES points][coordinate][lane]; the last point pads the end.
template <class T> static void pack_points(const T* points, Index count, Index padded, Index dims, T* packed) {
  for (Index i = 0; i < padded; ++i) {
    const T* from = points + smaller(i, count - 1) * dims;
    T* to = packed + (i - i % LANES<T>) * dims + i % LANES<T>;
    for (Index d = 0; d < dims; ++d) to[d * LANES<T>] = from[d];
  }
}

// A factor's value from its squared distance, or from its dot product if it is linear.
template <class T, int KIND> INLINE Vec<T> profile(Vec<T> s, T alpha) {
  if constexpr (KIND == RBF) return exp2_negative<T>(s);
  if constexpr (KIND == RQ) return exp2_negative<T>(alpha * log2_above_one<T>(s + T(1)));
  if constexpr (KIND == LINEAR) return s;
  if constexpr (KIND == CONSTANT) return splat(T(1));
  const Vec<T> r = square_root<T>(s), decay = exp2_negative<T>(r);
  if constexpr (KIND == MATERN32) return (T(1) + T(LN2) * r) * decay;
  if constexpr (KIND == MATERN52) return (T(1) + T(LN2) * r + T(LN2 * LN2 / 3) * s) * decay;
  return decay;
}

// Starting a distance at `tiny` keeps the square root off zero at no cost.
template <class T, int KIND> constexpr T FIRST_SUM = KIND == LINEAR ? T(0) : Traits<T>::tiny;

template <int K> struct KindTag {
  static constexpr int kind = K;
};

template <class Action> INLINE void with_kind(int kind, Action action) {
  switch (kind) {
    case RBF: return action(KindTag<RBF>{});
    case MATERN12: return action(KindTag<MATERN12>{});
    case MATERN32: return action(KindTag<MATERN32>{});
    case MATERN52: return action(KindTag<MATERN52>{});
    case RQ: return action(KindTag<RQ>{});
    case LINEAR: return action(KindTag<LINEAR>{});
    default: return action(KindTag<CONSTANT>{});
  }
}

// WIDTH is the number of coordinates if that is known when compiling, and otherwise 0.
template <class T, int KIND, int WIDTH>
static void fill_factor(Index width, T alpha, const T* const* rows, const T* cols, Index dims, Index count,
                        T* __restrict out, Index stride) {
  constexpr int W = LANES<T>;
  for (Index j = 0; j < count; j += 2 * W, cols += 2 * W * dims) {
    Vec<T> sum[STRIP][2];
    UNROLL for (int i = 0; i < STRIP; ++i) sum[i][0] = sum[i][1] = splat(FIRST_SUM<T, KIND>);
    _Pragma("GCC unroll 3") for (Index d = 0; d < (WIDTH ? WIDTH : width); ++d) {
      const Vec<T> col[2] = {load(cols + d * W), load(cols + (dims + d) * W)};
      UNROLL for (int i = 0; i < STRIP; ++i) UNROLL for (int h = 0; h < 2; ++h) {
        const Vec<T> gap = col[h] - rows[i][d];
        sum[i][h] += KIND == LINEAR ? col[h] * rows[i][d] : gap * gap;
      }
    }
    UNROLL for (int i = 0; i < STRIP; ++i) UNROLL for (int h = 0; h < 2; ++h)
      store(out + i * stride + j + h * W, profile<T, KIND>(sum[i][h], alpha));
  }
}

// One batch item's kernel, with the points that index its rows.
template <class T> struct Strips {
  const Kernel& kernel;
  const double* params;
  const T* points;
  Index point_count;

  Strips(const Kernel& kernel, Index item, const void* features, Index n)
      : kernel(kernel),
        params(kernel.params + item * kernel.param_count),
        points(static_cast<const T*>(features) + item * n * kernel.dims),
        point_count(n) {}

  // `fill` leaves out a lone factor's weight, which is cheaper to apply to the sums.
  double pending_weight() const { return kernel.factor_count == 1 ? params[0] : 1; }

  void fill(Index row, const T* packed_cols, Index count, T* out, Index stride) const {
    if (kernel.factor_count == 1) return fill_one(kernel.factors[0], row, packed_cols, count, out, stride);
    alignas(64) T term[STRIP * TILE], value[STRIP * TILE];
    bool first_term = true, first_factor = true;
    for (int f = 0; f < kernel.factor_count; ++f) {
      const Factor& factor = kernel.factors[f];
      const T weight = T(params[factor.slot]);
      fill_one(factor, row, packed_cols, count, value, TILE);
      for (int i = 0; i < STRIP; ++i)
        for (Index j = 0; j < count; j += LANES<T>) {
          Vec<T> product = load(value + i * TILE + j) * weight;
          if (!first_factor) product *= load(term + i * TILE + j);
          T* total = out + i * stride + j;
          if (factor.ends_term) store(total, first_term ? product : load(total) + product);
          else store(term + i * TILE + j, product);
        }
      first_factor = factor.ends_term;
      first_term = first_term && !factor.ends_term;
    }
  }

 private:
  void fill_one(const Factor& factor, Index row, const T* cols, Index count, T* out, Index stride) const {
    const T* rows[STRIP];
    for (int i = 0; i < STRIP; ++i) rows[i] = points + smaller(row + i, point_count - 1) * kernel.dims + factor.start;
    const T alpha = factor.kind == RQ ? T(params[factor.slot + 1]) : T(0);
    with_kind(factor.kind, [&](auto tag) {
      constexpr int KIND = decltype(tag)::kind;
      const auto routine = factor.width == 1   ? fill_factor<T, KIND, 1>
                           : factor.width == 2 ? fill_factor<T, KIND, 2>
                           : factor.width == 3 ? fill_factor<T, KIND, 3>
                                               : fill_factor<T, KIND, 0>;
      routine(factor.width, alpha, rows, cols + factor.start * LANES<T>, kernel.dims, count, out, stride);
    });
  }
};

}  // namespace gpsample::ISA
