// The gradient of sum_ij G_ij k(row_i, col_j), with G = left^T right, in the row features and the
// parameters. Rows lie across the lanes and keep their own sums, so no sum crosses threads.
#pragma once
#include "strip.h"

namespace gpsample::ISA {

constexpr int GROUP = 8;  // columns in flight, to hide the latency of exp2

struct Derivatives {
  Doubles value[GROUP], slope[GROUP], by_alpha[GROUP];  // slope: d value / d row = slope * (row - col)
};

template <int KIND>
static void differentiate(const Factor& factor, const double* shape, const double* rows, const double* const* cols,
                          Derivatives& out) {
  Doubles sum[GROUP];
  UNROLL for (int j = 0; j < GROUP; ++j) sum[j] = splat(FIRST_SUM<double, KIND>);
  for (Index d = factor.start; d < factor.start + factor.width; ++d) {
    const Doubles row = load(rows + d * LANES<double>);
    UNROLL for (int j = 0; j < GROUP; ++j) {
      const Doubles gap = row - cols[j][d];
      sum[j] += KIND == LINEAR ? row * cols[j][d] : gap * gap;
    }
  }
  UNROLL for (int j = 0; j < GROUP; ++j) {
    const Doubles s = sum[j], value = profile<double, KIND>(s, shape);
    Doubles slope = splat(1.0);
    if constexpr (KIND == RBF) slope = -2 * LN2 * value;
    if constexpr (KIND == MATERN12) slope = -LN2 * value / square_root<double>(s);
    if constexpr (KIND == MATERN32) slope = -LN2 * LN2 * profile<double, MATERN12>(s, shape);
    if constexpr (KIND == MATERN52) slope = -LN2 * LN2 / 3 * profile<double, MATERN32>(s, shape);
    if constexpr (KIND == RQ) {
      slope = -2 * shape[0] * value / (s + 1);
      out.by_alpha[j] = -LN2 * log2_one_plus<double>(s) * value;
    }
    if constexpr (KIND == COSINE) {
      const Doubles r = square_root<double>(s);
      slope = TWO_PI * cosine_of_turns<double>(r + 0.25) / r;
    }
    if constexpr (KIND == WENDLAND) {
      const double m = shape[0], c1 = shape[1], c2 = shape[2], c3 = shape[3];
      const Doubles r = within_support<double>(s);
      const Doubles rest = (c1 - m) / r + (2 * c2 - (m + 1) * c1) + r * (3 * c3 - (m + 2) * c2 - r * (m + 3) * c3);
      slope = r < 1 ? power<double>(1 - r, int(m) - 1) * rest : Doubles{};
    }
    out.value[j] = value;
    out.slope[j] = slope;
  }
}

static void differentiate_matern(const Lookup lookup, const Factor& factor, const double* rows,
                                 const double* const* cols, Derivatives& out) {
  constexpr int W = LANES<double>;
  for (int j = 0; j < GROUP; ++j) {
    Doubles s = splat(Traits<double>::tiny);
    for (Index d = factor.start, fine = d + factor.width / 2; fine < factor.start + factor.width; ++d, ++fine) {
      const Doubles gap = (load(rows + d * W) - cols[j][d]) + (load(rows + fine * W) - cols[j][fine]);
      s += gap * gap;
    }
    out.value[j] = lookup.value(s);
    out.slope[j] = 2 * lookup.derivative(s);
  }
}

// Component q of a spectral factor, between the rows and one column.
struct Wave {
  Doubles gap, envelope, carrier;
  Wave(const Factor& factor, Index q, const double* rows, const double* col) {
    constexpr int W = LANES<double>;
    const Index z = factor.start + q, c = z + factor.width / 3, s = c + factor.width / 3;
    gap = load(rows + z * W) - col[z];
    envelope = exp2_negative<double>(gap * gap);
    carrier = load(rows + c * W) * col[c] + load(rows + s * W) * col[s];
  }
};

static void evaluate_spectral(const Factor& factor, const double* rows, const double* const* cols, Derivatives& out) {
  for (int j = 0; j < GROUP; ++j) {
    out.value[j] = Doubles{};
    out.slope[j] = splat(1.0);
    for (Index q = 0; q < factor.width / 3; ++q) {
      const Wave wave(factor, q, rows, cols[j]);
      out.value[j] += wave.envelope * wave.carrier;
    }
  }
}

static void add_spectral(const Factor& factor, double weight, const double* rows, const double* const* cols,
                         const Doubles* outer, Doubles* sums) {
  for (Index q = 0, components = factor.width / 3; q < components; ++q)
    for (int j = 0; j < GROUP; ++j) {
      const Wave wave(factor, q, rows, cols[j]);
      const Doubles share = weight * outer[j] * wave.envelope;
      const Index z = factor.start + q;
      sums[z] -= 2 * LN2 * share * wave.gap * wave.carrier;
      for (Index d = z + components; d < z + factor.width; d += components) sums[d] += share * cols[j][d];
    }
}

// Adds the share of the term made of factors [first, last] to `sums`: one vector per output.
static void add_term(const Kernel& kernel, const double* params, int first, int last, const double* rows,
                     const double* const* cols, const Doubles* cotangent, Doubles* sums) {
  Derivatives parts[MAX_FACTORS];
  for (int f = first; f <= last; ++f) {
    const Factor& factor = kernel.factors[f];
    const double* shape = params + factor.slot + 1;
    const auto action = [&](auto tag) { differentiate<decltype(tag)::kind>(factor, shape, rows, cols, parts[f]); };
    if (factor.kind == SPECTRAL) evaluate_spectral(factor, rows, cols, parts[f]);
    else if (factor.kind == MATERN) differentiate_matern({kernel.lookup}, factor, rows, cols, parts[f]);
    else with_kind(factor.kind, action);
  }
  for (int f = first; f <= last; ++f) {
    const Factor& factor = kernel.factors[f];
    const double weight = params[factor.slot];
    Doubles outer[GROUP], by_weight = {}, by_alpha = {};
    UNROLL for (int j = 0; j < GROUP; ++j) outer[j] = cotangent[j];
    for (int other = first; other <= last; ++other) {
      if (other == f) continue;
      UNROLL for (int j = 0; j < GROUP; ++j) outer[j] *= parts[other].value[j] * params[kernel.factors[other].slot];
    }
    UNROLL for (int j = 0; j < GROUP; ++j) {
      by_weight += outer[j] * parts[f].value[j];
      if (factor.kind == RQ) by_alpha += outer[j] * parts[f].by_alpha[j];
      outer[j] *= parts[f].slope[j];
    }
    sums[kernel.dims + factor.slot] += by_weight;
    if (factor.kind == RQ) sums[kernel.dims + factor.slot + 1] += weight * by_alpha;
    if (factor.kind == SPECTRAL) {
      add_spectral(factor, weight, rows, cols, outer, sums);
      continue;
    }
    for (Index d = factor.start; d < factor.start + factor.width; ++d) {
      const Doubles row = load(rows + d * LANES<double>);
      Doubles sum = {};
      if (factor.kind == LINEAR) {
        UNROLL for (int j = 0; j < GROUP; ++j) sum += outer[j] * cols[j][d];
      } else {
        UNROLL for (int j = 0; j < GROUP; ++j) sum += outer[j] * (row - cols[j][d]);
      }
      sums[d] += weight * sum;
    }
  }
}

// For one vector of `size` rows against all n columns. `cotangent_at` adds a group of columns of G to zeros.
template <class CotangentAt>
INLINE void row_gradients(const Kernel& kernel, Index item, const double* own, Index size, const double* others,
                          Index n, double* work, double* out, Index out_stride, CotangentAt cotangent_at) {
  constexpr int W = LANES<double>;
  const Index dims = kernel.dims, outputs = dims + kernel.param_count;
  Doubles* sums = reinterpret_cast<Doubles*>(work);
  double* rows = work + outputs * W;
  memset(work, 0, outputs * W * sizeof(double));
  pack_points(own, size, W, dims, rows);
  for (Index col = 0; col < n; col += GROUP) {
    const double* cols[GROUP];
    Doubles cotangent[GROUP] = {};
    UNROLL for (int j = 0; j < GROUP; ++j) cols[j] = others + smaller(col + j, n - 1) * dims;
    cotangent_at(col, cotangent);
    for (int first = 0, last = 0; last < kernel.factor_count; ++last) {
      if (!kernel.factors[last].ends_term) continue;
      add_term(kernel, kernel.params + item * kernel.param_count, first, last, rows, cols, cotangent, sums);
      first = last + 1;
    }
  }
  for (Index i = 0; i < size; ++i)
    for (Index k = 0; k < outputs; ++k) out[i * out_stride + k] = sums[k][i];
}

static bool gradient(const Kernel& kernel, const GradientArgs& args, int threads) {
  constexpr int W = LANES<double>;
  const Index dims = kernel.dims, outputs = dims + kernel.param_count, count = args.count;
  const Index row_groups = ceil_div(args.m, W), col_groups = ceil_div(args.n, GROUP);
  const Buffer<double> work((outputs + dims + count) * W, threads);
  const Buffer<double> right(args.right ? kernel.batch * col_groups * count * GROUP : 0);
  if (!work.data || !right.data) return false;
#pragma omp parallel num_threads(threads) if (threads > 1)
  {
    FlushSubnormals flush;
#pragma omp for schedule(static)
    for (Index task = 0; task < (args.right ? kernel.batch * col_groups : 0); ++task)
      for (Index c = 0; c < count; ++c)
        for (Index j = 0, col = task % col_groups * GROUP; j < GROUP; ++j)
          right.data[(task * count + c) * GROUP + j] =
              col + j < args.n ? args.right[(task / col_groups * count + c) * args.n + col + j] : 0;

#pragma omp for schedule(dynamic, 4)
    for (Index task = 0; task < kernel.batch * row_groups; ++task) {
      const Index item = task / row_groups, row = task % row_groups * W, size = smaller(W, args.m - row);
      double* left = work.mine() + (outputs + dims) * W;
      memset(left, 0, count * W * sizeof(double));
      for (Index c = 0; c < count; ++c)
        memcpy(left + c * W, args.left + (item * count + c) * args.m + row, size * sizeof(double));
      const auto cotangent_at = [&](Index col, Doubles* cotangent) {
        if (args.right) {
          const double* from = right.data + (item * col_groups * GROUP + col) * count;
          for (Index c = 0; c < count; ++c) {
            UNROLL for (int j = 0; j < GROUP; ++j) cotangent[j] += load(left + c * W) * from[c * GROUP + j];
          }
        } else {
          UNROLL for (int j = 0; j < GROUP; ++j) if (col + j < args.n) cotangent[j] = load(left + (col + j) * W);
        }
      };
      row_gradients(kernel, item, args.rows + (item * args.m + row) * dims, size, args.cols + item * args.n * dims,
                    args.n, work.mine(), args.out + (item * args.m + row) * outputs, outputs, cotangent_at);
    }
  }
  return true;
}

}  // namespace gpsample::ISA
