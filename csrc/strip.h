// Kernel entries, a strip of STRIP rows at a time, into a buffer that stays in the first cache.
#pragma once
#include "elementary.h"
#include "lookup.h"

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

// min(sqrt(s), 1).
template <class T> INLINE Vec<T> within_support(Vec<T> s) { return s < splat(T(1)) ? square_root<T>(s) : splat(T(1)); }

constexpr int shape_count(int kind) { return kind == RQ ? 1 : kind == WENDLAND ? 4 : 0; }

// A factor's value from its squared distance, or from its dot product if it is linear. `shape` follows its weight.
template <class T, int KIND> INLINE Vec<T> profile(Vec<T> s, const T* shape) {
  if constexpr (KIND == RBF) return exp2_negative<T>(s);
  if constexpr (KIND == RQ) return exp2_negative<T>(shape[0] * log2_one_plus<T>(s));
  if constexpr (KIND == LINEAR) return s;
  if constexpr (KIND == CONSTANT) return splat(T(1));
  if constexpr (KIND == COSINE) return cosine_of_turns<T>(square_root<T>(s));
  if constexpr (KIND == WENDLAND) {
    const Vec<T> r = within_support<T>(s);
    return power<T>(T(1) - r, int(shape[0])) * (T(1) + r * (shape[1] + r * (shape[2] + r * shape[3])));
  }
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

// For all but SPECTRAL and MATERN, which are no functions of the plain squared distance.
template <class Action> INLINE void with_kind(int kind, Action action) {
  switch (kind) {
    case RBF: return action(KindTag<RBF>{});
    case MATERN12: return action(KindTag<MATERN12>{});
    case MATERN32: return action(KindTag<MATERN32>{});
    case MATERN52: return action(KindTag<MATERN52>{});
    case RQ: return action(KindTag<RQ>{});
    case LINEAR: return action(KindTag<LINEAR>{});
    case COSINE: return action(KindTag<COSINE>{});
    case WENDLAND: return action(KindTag<WENDLAND>{});
    default: return action(KindTag<CONSTANT>{});
  }
}

// WIDTH is the number of coordinates if that is known when compiling, and otherwise 0.
template <class T, int KIND, int WIDTH>
static void fill_factor(Index width, const T* shape, const T* const* rows, const T* cols, Index dims, Index count,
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
      store(out + i * stride + j + h * W, profile<T, KIND>(sum[i][h], shape));
  }
}

template <class T>
static void fill_spectral(Index components, const T* const* rows, const T* cols, Index dims, Index count,
                          T* __restrict out, Index stride) {
  constexpr int W = LANES<T>;
  for (Index j = 0; j < count; j += W, cols += W * dims) {
    Vec<T> sum[STRIP] = {};
    for (Index z = 0, c = components, s = 2 * components; z < components; ++z, ++c, ++s)
      UNROLL for (int i = 0; i < STRIP; ++i) {
        const Vec<T> gap = load(cols + z * W) - rows[i][z];
        sum[i] += exp2_negative<T>(gap * gap) * (load(cols + c * W) * rows[i][c] + load(cols + s * W) * rows[i][s]);
      }
    UNROLL for (int i = 0; i < STRIP; ++i) store(out + i * stride + j, sum[i]);
  }
}

template <class T>
static void fill_matern(const Lookup lookup, Index axes, const T* const* rows, const T* cols, Index dims, Index count,
                        T* __restrict out, Index stride) {
  constexpr int W = LANES<T>;
  for (Index j = 0; j < count; j += W, cols += W * dims) {
    Vec<T> sum[STRIP] = {};
    for (Index d = 0; d < axes; ++d)
      UNROLL for (int i = 0; i < STRIP; ++i) {
        const Vec<T> gap = (load(cols + d * W) - rows[i][d]) + (load(cols + (axes + d) * W) - rows[i][axes + d]);
        sum[i] += gap * gap;
      }
    UNROLL for (int i = 0; i < STRIP; ++i) store(out + i * stride + j, lookup.value(sum[i]));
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
    cols += factor.start * LANES<T>;
    if (factor.kind == SPECTRAL) return fill_spectral<T>(factor.width / 3, rows, cols, kernel.dims, count, out, stride);
    if (factor.kind == MATERN)
      return fill_matern<T>({kernel.lookup}, factor.width / 2, rows, cols, kernel.dims, count, out, stride);
    T shape[shape_count(WENDLAND)];
    for (int k = 0; k < shape_count(factor.kind); ++k) shape[k] = T(params[factor.slot + 1 + k]);
    with_kind(factor.kind, [&](auto tag) {
      constexpr int KIND = decltype(tag)::kind;
      const auto routine = factor.width == 1   ? fill_factor<T, KIND, 1>
                           : factor.width == 2 ? fill_factor<T, KIND, 2>
                           : factor.width == 3 ? fill_factor<T, KIND, 3>
                                               : fill_factor<T, KIND, 0>;
      routine(factor.width, shape, rows, cols, kernel.dims, count, out, stride);
    });
  }
};

}  // namespace gpsample::ISA
