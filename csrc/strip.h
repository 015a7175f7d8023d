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

// An RBF or Matérn factor's value from 2^-r.
template <class T, int KIND> INLINE Vec<T> from_decay(Vec<T> r, Vec<T> decay) {
  if constexpr (KIND == MATERN32) return (T(1) + T(LN2) * r) * decay;
  if constexpr (KIND == MATERN52) return (T(1) + r * (T(LN2) + T(LN2 * LN2 / 3) * r)) * decay;
  return decay;
}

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
  const Vec<T> r = square_root<T>(s);
  return from_decay<T, KIND>(r, exp2_negative<T>(r));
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

// With 16 registers, the exponentials are faster in a pass of their own, and the divider's roots overlap the distances.
template <int KIND> constexpr bool DECAYS_LATER = KIND <= MATERN52 && VECTOR_BYTES < 64;

template <class T, int KIND> INLINE void store_block(Vec<T> (&sum)[STRIP][2], const T* shape, T* out, Index stride) {
  UNROLL for (int i = 0; i < STRIP; ++i) UNROLL for (int h = 0; h < 2; ++h) {
    const Vec<T> s = sum[i][h];
    store(out + i * stride + h * LANES<T>,
          !DECAYS_LATER<KIND> ? profile<T, KIND>(s, shape) : KIND == RBF ? s : square_root<T>(s));
  }
}

template <class T, int KIND> INLINE void finish_strip(Index count, T* out, Index stride) {
  for (Index j = 0; DECAYS_LATER<KIND> && j < count; j += LANES<T>) {
    Vec<T> decay[STRIP];
    UNROLL for (int i = 0; i < STRIP; ++i) decay[i] = load(out + i * stride + j);
    exp2_negative<T>(decay);
    UNROLL for (int i = 0; i < STRIP; ++i)
      store(out + i * stride + j, from_decay<T, KIND>(load(out + i * stride + j), decay[i]));
  }
}

// The separations of STRIP rows from two groups of columns, which are stored times SCALE.
template <class T, int KIND, int SCALE = 1>
INLINE void separations(Vec<T> (&sum)[STRIP][2], Index width, const T* const* rows, const T* cols, Index dims) {
  constexpr int W = LANES<T>;
  UNROLL for (int i = 0; i < STRIP; ++i) sum[i][0] = sum[i][1] = splat(FIRST_SUM<T, KIND>);
  _Pragma("GCC unroll 3") for (Index d = 0; d < width; ++d) {
    const Vec<T> col[2] = {load(cols + d * W) / SCALE, load(cols + (dims + d) * W) / SCALE};
    UNROLL for (int i = 0; i < STRIP; ++i) UNROLL for (int h = 0; h < 2; ++h) {
      const Vec<T> gap = col[h] - rows[i][d];
      sum[i][h] += KIND == LINEAR ? col[h] * rows[i][d] : gap * gap;
    }
  }
}

// WIDTH is the number of coordinates if that is known when compiling, and otherwise 0.
template <class T, int KIND, int WIDTH>
static void fill_factor(Index width, const T* shape, const T* const* rows, const T* cols, Index dims, Index count,
                        T* __restrict out, Index stride) {
  for (Index j = 0; j < count; j += STEP<T>, cols += STEP<T> * dims) {
    Vec<T> sum[STRIP][2];
    separations<T, KIND>(sum, WIDTH ? WIDTH : width, rows, cols, dims);
    store_block<T, KIND>(sum, shape, out + j, stride);
  }
  finish_strip<T, KIND>(count, out, stride);
}

// Mirrors CANCELLATION in gpsample_torch/backends/description.py.
constexpr double CANCELLATION = 1.0 / 16;

// |a|^2 + |b|^2 - 2 a.b takes half the operations of |a - b|^2. A block in which it cancels is done again.
template <class T, int KIND>
static void fill_radial(const T* shape, const T* const* rows, const T* row_norms, const T* cols, const T* col_norms,
                        Index dims, Index count, T* __restrict out, Index stride) {
  using Bits = typename Traits<T>::Bits;
  constexpr int W = LANES<T>;
  T least[STRIP];
  for (int i = 0; i < STRIP; ++i) least[i] = T(CANCELLATION) * row_norms[i] + Traits<T>::tiny;
  for (Index j = 0; j < count; j += STEP<T>, cols += STEP<T> * dims) {
    Vec<T> sum[STRIP][2];
    UNROLL for (int i = 0; i < STRIP; ++i) UNROLL for (int h = 0; h < 2; ++h)
      sum[i][h] = load(col_norms + j + h * W) + row_norms[i];
    _Pragma("GCC unroll 3") for (Index d = 0; d < dims; ++d) {
      const Vec<T> col[2] = {load(cols + d * W), load(cols + (dims + d) * W)};
      UNROLL for (int i = 0; i < STRIP; ++i) UNROLL for (int h = 0; h < 2; ++h) sum[i][h] -= col[h] * rows[i][d];
    }
    Bits cancelled = {};
    UNROLL for (int i = 0; i < STRIP; ++i) cancelled |= (Bits)(lesser<T>(sum[i][0], sum[i][1]) - least[i]);
    if (__builtin_expect(any_sign<T>(cancelled), 0)) separations<T, KIND, 2>(sum, dims, rows, cols, dims);
    store_block<T, KIND>(sum, shape, out + j, stride);
  }
  finish_strip<T, KIND>(count, out, stride);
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

  // For a lone radial factor. `doubled_cols` holds twice the features, and the norms are squared.
  void fill_by_products(Index row, const T* row_norms, const T* doubled_cols, const T* col_norms, Index count, T* out,
                        Index stride) const {
    const T* rows[STRIP];
    for (int i = 0; i < STRIP; ++i) rows[i] = points + smaller(row + i, point_count - 1) * kernel.dims;
    const T shape = kernel.factors[0].kind == RQ ? T(params[1]) : 0;
    with_kind(kernel.factors[0].kind, [&](auto tag) {
      if constexpr (constexpr int KIND = decltype(tag)::kind; KIND <= RQ)
        fill_radial<T, KIND>(&shape, rows, row_norms, doubled_cols, col_norms, kernel.dims, count, out, stride);
    });
  }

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
