// The kernels that need one voxel or the corners of one cell: nearest, linear and label.
#pragma once

#include "store.h"

namespace {

template <class Bits> void copy_nearest(const Job& job, const Run& run) {
    Positions<float, 1, 1> at(job, run);
    for (const auto* edge = at.edges; edge < at.edges + at.edge_count; ++edge) {
        at.offset[edge->i] = edge->x[0] + edge->y[0] + edge->z[0];
    }
    const Bits* __restrict source = static_cast<const Bits*>(job.source.data);
    Bits* __restrict target = static_cast<Bits*>(run.target);
#pragma GCC unroll 4
    for (int i = 0, end = run.count; i < end; ++i) target[i] = source[at.offset[i]];
}

// Gathering first, a pair of x neighbours at a time, leaves the arithmetic to vectorise across samples.
template <int Size, class At, int Rows>
SHARED void gather_pairs(const Job& job, const Run& run, const At& at, char (*__restrict pairs)[2 * max_run * Size]) {
    const char* source = static_cast<const char*>(job.source.data);
    const Index stride_y = job.source.stride[1] * Size;
    const Index stride_z = job.source.stride[2] * Size;
#pragma GCC unroll 2
    for (Index i = run.safe_first, end = run.safe_last; i < end; ++i) {
        const char* cell = source + at.offset[i] * Size;
        for (int row = 0; row < Rows; ++row) {
            std::memcpy(pairs[row] + 2 * i * Size, cell + row % 2 * stride_y + row / 2 * stride_z, 2 * Size);
        }
    }
    for (const auto* edge = at.edges; edge < at.edges + at.edge_count; ++edge) {
        for (int corner = 0; corner < 2 * Rows; ++corner) {
            const Index voxel = edge->x[corner % 2] + edge->y[corner / 2 % 2] + edge->z[corner / 4];
            std::memcpy(pairs[corner / 2] + (2 * edge->i + corner % 2) * Size, source + voxel * Size, Size);
        }
    }
    for (int row = 0; row < Rows; ++row) {
        for (int i = run.count; i % 8; ++i) std::memset(pairs[row] + 2 * i * Size, 0, 2 * Size);
    }
}

template <class In, class Real, int TapsZ> struct Corners : Positions<Real, 2, TapsZ> {
    using At = Positions<Real, 2, TapsZ>;
    alignas(32) In pairs[2 * TapsZ][2 * max_run];  // row y + 2 z of the cell

    INLINE Corners(const Job& job, const Run& run) : At(job, run) {
        gather_pairs<sizeof(In), At, 2 * TapsZ>(job, run, *this, reinterpret_cast<char (*)[sizeof pairs[0]]>(pairs));
    }
};

// Unlike a weighted sum, this form leaves a flat region exactly flat.
template <class Real> INLINE Real between(Real a, Real b, Real t) { return fused(t, b - a, a); }
#if defined(__AVX2__)
INLINE __m256 between(__m256 a, __m256 b, __m256 t) { return _mm256_fmadd_ps(t, b - a, a); }
#endif

template <class In, class Real> INLINE Real between_pair(const In* pair, Real t) {
    if constexpr (sizeof(In) == 2 && is_little_endian) {
        // Shifts part the two halves of one word far more cheaply than shuffles do.
        std::uint32_t both;
        std::memcpy(&both, pair, sizeof both);
        const auto upper = [](std::uint32_t word) {
            return In(-1) < 0 ? std::int32_t(word) >> 16 : std::int32_t(word >> 16);
        };
        return fused(t, Real(upper(both) - upper(both << 16)), Real(upper(both << 16)));
    } else if constexpr (sizeof(In) == 1) {
        return fused(t, Real(pair[1] - pair[0]), Real(pair[0]));
    } else {
        return between(Real(pair[0]), Real(pair[1]), t);
    }
}

// Blends the 1, 2 or 4 rows of x pairs around each sample.
template <int Rows, class In, class Real>
INLINE void blend_pairs(const In (*pairs)[2 * max_run], const Real (*fraction)[max_run], int count,
                        Real* __restrict values) {
    const auto blend = [](auto line, auto along) {
        const auto plane = [&](int z) { return between(line(2 * z), line(2 * z + 1), along(1)); };
        if constexpr (Rows == 1) return line(0);
        else if constexpr (Rows == 2) return plane(0);
        else return between(plane(0), plane(1), along(2));
    };
#if defined(__AVX2__)
    // GCC takes the pairs apart across lanes, which is slow. Within lanes, only the samples' order changes.
    if constexpr (sizeof(In) == 4 && sizeof(Real) == 4) {
        const auto reordered = [](__m256 v) { return __m256(_mm256_permute4x64_pd(__m256d(v), 0xD8)); };
        for (int i = 0; i < count; i += 8) {
            const auto along = [&](int axis) { return reordered(_mm256_loadu_ps(fraction[axis] + i)); };
            const auto line = [&, x = along(0)](int row) {
                const __m256 a = _mm256_loadu_ps(pairs[row] + 2 * i);
                const __m256 b = _mm256_loadu_ps(pairs[row] + 2 * i + 8);
                return between(_mm256_shuffle_ps(a, b, 0x88), _mm256_shuffle_ps(a, b, 0xDD), x);
            };
            _mm256_storeu_ps(values + i, reordered(blend(line, along)));
        }
        return;
    } else if constexpr (sizeof(In) == 1 && In(-1) > 0 && sizeof(Real) == 4) {
        for (int i = 0; i < count; i += 8) {
            const auto along = [&](int axis) { return _mm256_loadu_ps(fraction[axis] + i); };
            const auto line = [&](int row) {
                const __m256i both = _mm256_cvtepu16_epi32(_mm_loadu_si128((const __m128i*)(pairs[row] + 2 * i)));
                const __m256 a = _mm256_cvtepi32_ps(both & _mm256_set1_epi32(255));
                return between(a, _mm256_cvtepi32_ps(_mm256_srli_epi32(both, 8)), along(0));
            };
            _mm256_storeu_ps(values + i, blend(line, along));
        }
        return;
    }
#endif
    for (int i = 0, end = rounded_up(count); i < end; ++i) {
        const auto along = [&](int axis) { return fraction[axis][i]; };
        const auto line = [&](int row) { return between_pair(pairs[row] + 2 * i, along(0)); };
        values[i] = blend(line, along);
    }
}

constexpr double negligible_weight = 1e-12;  // round-off leaves no more on a sample that lies on a voxel

// A corner of no weight takes its neighbour's value, so that its NaN does not spread.
template <class In, class Real, int TapsZ> INLINE void drop_weightless(Corners<In, Real, TapsZ>& cell, int count) {
    for (int axis = 0; axis < 1 + TapsZ; ++axis) {
        const Real* t = cell.fraction[axis];
        const auto is_extreme = [=](int i) { return t[i] * (1 - t[i]) <= Real(negligible_weight); };
        int any = 0;
        for (int i = 0; i < count; ++i) any |= is_extreme(i);
        for (int i = 0; any && i < count; ++i) {
            if (!is_extreme(i)) continue;
            const auto corner = [&](int c) -> In& { return cell.pairs[c / 2][2 * i + c % 2]; };
            const int bit = 1 << axis;
            for (int c = 0; c < 4 * TapsZ; ++c) corner(c) = corner(t[i] < Real(0.5) ? c & ~bit : c | bit);
        }
    }
}

template <class In, class Real, int TapsZ> void blend_linear(const Job& job, const Run& run) {
    Corners<In, Real, TapsZ> cell(job, run);
    if constexpr (is_float<In>) {
        if (job.has_nan) drop_weightless(cell, run.count);
    }
    alignas(32) Real values[max_run];
    blend_pairs<2 * TapsZ>(cell.pairs, cell.fraction, run.count, values);
    store(job, run.target, run.count, values);
}

template <class In, int TapsZ> SHARED double exact_linear(const Job& job, const Run& run, int i, int channel = 0) {
    const auto x = [&](int a) {
        return run.placed ? run.placed->of[a][run.first + i]
                          : coordinate(run.origin[a], job.pull[a][0], double(run.first + i));
    };
    Index at[3][2];
    const double t[3] = {fold_taps<2>(job, 0, x(0), at[0]), fold_taps<2>(job, 1, x(1), at[1]),
                         fold_taps<TapsZ>(job, 2, x(2), at[2])};
    const auto line = [&](int y, int z) {
        const In* row = static_cast<const In*>(job.source.data) + (at[1][y] + at[2][z]) * job.channels + channel;
        return between(double(row[at[0][0] * job.channels]), double(row[at[0][1] * job.channels]), t[0]);
    };
    const auto plane = [&](int z) { return between(line(0, z), line(1, z), t[1]); };
    return TapsZ == 1 ? plane(0) : between(plane(0), plane(TapsZ - 1), t[2]);
}

// How far float32 and the rounded steps can leave a linear blend from the true one.
INLINE double error_in_float(const Job& job) {
    constexpr double blending_error = 2e-6;  // as a share of the largest value
    return job.magnitude * (blending_error + 3 * double(job.target_start[0] + job.target.shape[0] + 1) / fixed_one);
}

// Small integers to the same type, in float32. The few results near a rounding tie are computed again in float64.
template <class In, int TapsZ> void blend_integers(const Job& job, const Run& run) {
    const Corners<In, float, TapsZ> cell(job, run);
    alignas(32) float values[max_run];
    blend_pairs<2 * TapsZ>(cell.pairs, cell.fraction, run.count, values);
    const float sure = float(0.5 - error_in_float(job));
    const auto rounded = [&](int i) { return (values[i] + 0x1.8p23f) - 0x1.8p23f; };
    In* __restrict target = static_cast<In*>(run.target);
    const int count = run.count;
    for (int i = 0; i < count; ++i) target[i] = In(std::int32_t(rounded(i)));
    for (int first = 0; first < count; first += 8) {
#if defined(__AVX2__)
        const __m256 some = _mm256_load_ps(values + first);
        const __m256 miss = some - _mm256_round_ps(some, _MM_FROUND_NO_EXC);
        if (!_mm256_movemask_ps(_mm256_set1_ps(sure * sure) - miss * miss)) continue;
#endif
        for (int i = first; i < lesser(first + 8, count); ++i) {
            if (__builtin_fabsf(values[i] - rounded(i)) > sure)
                target[i] = converted<In>(exact_linear<In, TapsZ>(job, run, i), job.least, job.most);
        }
    }
}

// Scores within `margin` tie. The nearest voxel's label wins a tie that it is in; otherwise the lowest does.
template <class Bits> INLINE Bits elect(const Bits (&labels)[8], const double (&t)[3], double margin) {
    const double along_x[4] = {0, 1 - t[0], t[0], 1};  // by which of a row's two corners hold the label
    const double rows[4] = {(1 - t[1]) * (1 - t[2]), t[1] * (1 - t[2]), (1 - t[1]) * t[2], t[1] * t[2]};
    unsigned counted = 0;
    const auto score = [&](Bits label) {
        unsigned holders = 0;
        for (int c = 0; c < 8; ++c) holders |= unsigned(labels[c] == label) << c;
        counted |= holders;
        const auto row = [&](int r) { return rows[r] * along_x[holders >> 2 * r & 3]; };
        return (row(0) + row(1)) + (row(2) + row(3));
    };
    const double half = 0.5 - margin;
    const Bits nearest = labels[(t[0] >= half) + 2 * (t[1] >= half) + 4 * (t[2] >= half)];
    const double nearest_score = score(nearest);
    if (nearest_score >= 0.5) return nearest;

    Bits rivals[8];
    double scores[8];
    double best = 0;
    int count = 0;
    for (; counted != 255; ++count) {
        rivals[count] = labels[__builtin_ctz(~counted)];
        best = greater(best, scores[count] = score(rivals[count]));
    }
    if (nearest_score >= best - margin) return nearest;
    Bits winner = Bits(~Bits(0));
    for (int r = 0; r < count; ++r) winner = scores[r] >= best - margin ? lesser(winner, rivals[r]) : winner;
    return winner;
}

template <class Bits> void vote(const Job& job, const Run& run) {
    const Corners<Bits, double, 2> cell(job, run);
    Bits* __restrict target = static_cast<Bits*>(run.target);
    alignas(32) Bits differences[max_run];
    for (int i = 0, end = run.count; i < end; ++i) {
        const Bits first = target[i] = cell.pairs[0][2 * i];
        Bits difference = 0;
        for (const auto& row : cell.pairs) difference |= (row[2 * i] ^ first) | (row[2 * i + 1] ^ first);
        differences[i] = difference;
    }
    // Listing the mixed cells first spares a badly predicted branch for each sample.
    int mixed[max_run + 1];
    int mixed_count = 0;
    for (int i = 0, end = run.count; i < end; ++i) {
        mixed[mixed_count] = i;
        mixed_count += differences[i] != 0;
    }
    for (int m = 0; m < mixed_count; ++m) {
        const int i = mixed[m];
        Bits labels[8];
        for (int c = 0; c < 8; ++c) labels[c] = cell.pairs[c / 2][2 * i + c % 2];
        target[i] = elect(labels, {cell.fraction[0][i], cell.fraction[1][i], cell.fraction[2][i]}, job.tie_margin);
    }
}

}  // namespace
