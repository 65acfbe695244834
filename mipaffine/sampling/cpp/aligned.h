// Grids whose axes run along the source's, as in a change of spacing. Each axis has a table, and a pass of its own.
#pragma once

#include "aligned_nearest.h"
#include "corners.h"
#include "simd.h"

namespace {

// The weighted sum of the rows of one sample's taps. Two taps are linear, which keeps flat regions flat.
template <class In, class Real, class RowAt>
INLINE void blend_rows(const AxisTable& axis, Index sample, RowAt row_at, Index count, Real* __restrict sum) {
    const auto weight = [&](int tap) { return Real(axis.weights[tap * axis.count + sample]); };
    if (axis.taps == 2) {
        const In* a = row_at(0);
        const In* b = row_at(1);
        const Real t = weight(1);
        for (Index i = 0; i < count; ++i) sum[i] = between(Real(a[i]), Real(b[i]), t);
        return;
    }
    for (int tap = 0; tap < axis.taps;) {
        const In* a = row_at(tap);
        const Real u = weight(tap);
        if (axis.taps - tap < 4) {
            for (Index i = 0; i < count; ++i) sum[i] = fused(u, Real(a[i]), tap ? sum[i] : 0);
            tap += 1;
            continue;
        }
        const In* b = row_at(tap + 1);
        const In* c = row_at(tap + 2);
        const In* d = row_at(tap + 3);
        const Real v = weight(tap + 1);
        const Real w = weight(tap + 2);
        const Real x = weight(tap + 3);
        for (Index i = 0; i < count; ++i) {
            const Real near = fused(v, Real(b[i]), fused(u, Real(a[i]), tap ? sum[i] : 0));
            sum[i] = fused(x, Real(d[i]), fused(w, Real(c[i]), near));
        }
        tap += 4;
    }
}

// Blends along y for target row `y` in source slice `z`, at each of the x table's voxels.
template <class In, class Real>
void blend_along_y(const Volume& source, const Tables& axes, const Index* stretches, Index y, Index z, Real* line) {
    const Index* rows = axes[1].voxels + axes[1].first[y];
    // Rows that are read side by side defeat the processor's own prefetching.
    const Index* later_rows = axes[1].voxels + axes[1].first[lesser(y + rows_ahead, axes[1].count - 1)];
    for (; *stretches < axes[0].voxel_count; ++stretches) {
        const auto row_at = [&](int tap) { return row_of<In>(source, rows[tap], z) + axes[0].voxels[*stretches]; };
        const Index count = stretches[1] - stretches[0];
        for (int tap = 0; axes[1].taps == 2 && tap < 2; ++tap)
            prefetch_bytes(row_of<In>(source, later_rows[tap], z) + axes[0].voxels[*stretches], count * sizeof(In));
        blend_rows<In>(axes[1], y, row_at, count, line + *stretches);
    }
}

// As blend_along_y, for an area, whose voxels are consecutive. It reads the whole source, so memory sets the pace:
// several taps go in one pass, which fetches the next ones meanwhile.
template <class In, class Real>
void average_along_y(const Volume& source, const Tables& axes, const Index*, Index y, Index z, Real* line) {
    constexpr int lanes = vector_bytes / sizeof(Real);
    constexpr int vectors = 4;
    constexpr int rows_at_once = 8;  // more would share too few cache sets
    const AxisTable& axis = axes[1];
    const Index stride = source.stride[1];
    const Index width = axes[0].voxel_count;
    const double* weights = axis.weights + y;
    int taps = axis.taps;
    while (taps > 1 && weights[(taps - 1) * axis.count] == 0) --taps;
    const In* first = row_of<In>(source, axis.voxels[axis.first[y]], z) + axes[0].voxels[0];
    const Index next = axis.first[lesser(y + 1, axis.count - 1)] - axis.first[y];
    const Index whole = width - width % (vectors * lanes);
    for (int start = 0; start < taps; start += rows_at_once) {
        const int end = lesser(start + rows_at_once, taps);
        const Index ahead = (end < taps ? rows_at_once : next - start) * stride;
        for (Index x = 0; x < whole; x += vectors * lanes) {
            Vector<Real, lanes> sums[vectors];
#pragma GCC unroll 4
            for (int n = 0; n < vectors; ++n)
                sums[n] = start ? load<Real, lanes>(line + x + n * lanes) : Vector<Real, lanes>{};
            for (int tap = start; tap < end; ++tap) {
                const In* at = first + tap * stride + x;
                const Real weight = Real(weights[tap * axis.count]);
                __builtin_prefetch(at + ahead);
#pragma GCC unroll 4
                for (int n = 0; n < vectors; ++n)
                    sums[n] = multiply_add(load<Real, lanes>(at + n * lanes), weight, sums[n]);
            }
#pragma GCC unroll 4
            for (int n = 0; n < vectors; ++n) store_vector(line + x + n * lanes, sums[n]);
        }
    }
    for (Index x = whole; x < width; ++x) {
        Real sum = 0;
        for (int tap = 0; tap < taps; ++tap)
            sum = fused(Real(first[tap * stride + x]), Real(weights[tap * axis.count]), sum);
        line[x] = sum;
    }
}

#if defined(__AVX2__)
// A vector of samples, each between two neighbours that are loaded as one. GCC would load them singly.
INLINE __m256 between_neighbours(const float* line, const Index* first, const float* t) {
    const auto pair = [&](int i) { return _mm_loadu_si64(line + first[i]); };
    const auto two_pairs = [&](int i) { return _mm_castsi128_ps(_mm_unpacklo_epi64(pair(i), pair(i + 1))); };
    const __m256 p = _mm256_set_m128(two_pairs(4), two_pairs(0));
    const __m256 q = _mm256_set_m128(two_pairs(6), two_pairs(2));
    return between(_mm256_shuffle_ps(p, q, 0x88), _mm256_shuffle_ps(p, q, 0xDD), _mm256_loadu_ps(t));
}

INLINE __m256d between_neighbours(const double* line, const Index* first, const double* t) {
    const __m256d p = _mm256_loadu2_m128d(line + first[2], line + first[0]);
    const __m256d q = _mm256_loadu2_m128d(line + first[3], line + first[1]);
    const __m256d a = _mm256_unpacklo_pd(p, q);
    return _mm256_fmadd_pd(_mm256_loadu_pd(t), _mm256_unpackhi_pd(p, q) - a, a);
}
#endif

template <class Real>
SHARED void blend_along_x(const AxisTable& axis, const Real* __restrict weights, const Real* __restrict line,
                          Real* __restrict sum) {
    const Index count = axis.count;
    const Index* __restrict first = axis.first;
    if (axis.taps == 2) {
        const Real* t = weights + count;
        Index i = 0;
#if defined(__AVX2__)
        for (constexpr Index lanes = vector_bytes / sizeof(Real); i + lanes <= count; i += lanes)
            store_vector(sum + i, between_neighbours(line, first + i, t + i));
#endif
        for (; i < count; ++i) sum[i] = between(line[first[i]], line[first[i] + 1], t[i]);
        return;
    }
    for (int tap = 0; tap < axis.taps;) {
        const Real* w = weights + tap * count;
        const Real* at = line + tap;
        if (axis.taps - tap < 4) {
            for (Index i = 0; i < count; ++i) sum[i] = fused(w[i], at[first[i]], tap ? sum[i] : 0);
            tap += 1;
            continue;
        }
        for (Index i = 0; i < count; ++i) {
            const Real* v = at + first[i];
            const Real near = fused(w[count + i], v[1], fused(w[i], v[0], tap ? sum[i] : 0));
            sum[i] = fused(w[3 * count + i], v[3], fused(w[2 * count + i], v[2], near));
        }
        tap += 4;
    }
}

// As blend_along_x, for an area of many taps. Each sample has `pitch` weights in a row, a whole number of vectors.
template <class Real>
SHARED void average_along_x(const AxisTable& axis, const Real* weights, Index pitch, Real* line, Real* __restrict sum) {
    constexpr int lanes = vector_bytes / sizeof(Real);
    std::memset(line + axis.voxel_count, 0, vector_bytes);
    for (Index i = 0, count = axis.count; i < count; ++i, weights += pitch) {
        const Real* taps = line + axis.first[i];
        auto products = load<Real, lanes>(taps) * load<Real, lanes>(weights);
        for (Index tap = lanes; tap < pitch; tap += lanes)
            products += load<Real, lanes>(taps + tap) * load<Real, lanes>(weights + tap);
        Real total = products[0] + products[1];
        for (int lane = 2; lane < lanes; lane += 2) total += products[lane] + products[lane + 1];
        sum[i] = total;
    }
}

template <class In, class Real> auto pass_along_y(const Tables& axes) {
    if constexpr (sizeof(Real) == 8) {
        if (axes[0].cover) return &average_along_y<In, Real>;
    }
    return &blend_along_y<In, Real>;
}

// Resamples source slices in their plane, a target row at a time.
template <class Real> struct PlaneBlender {
    static constexpr Index lanes = vector_bytes / sizeof(Real);
    const Tables& axes;
    void (*const along_y)(const Volume&, const Tables&, const Index*, Index, Index, Real*);
    const Index pitch;  // as in average_along_x, or 0 for blend_along_x
    const Buffer<Real> weights;
    const Buffer<Index> stretches;  // where the x table's voxels stop being consecutive

    PlaneBlender(Type source, const Tables& tables)
        : axes(tables),
          along_y(with_type(source, [&](auto zero) { return pass_along_y<decltype(zero), Real>(tables); })),
          pitch(axes[0].cover && axes[0].taps > 2 ? blocks(axes[0].taps, lanes) * lanes : 0),
          weights(greater<Index>(pitch, axes[0].taps) * axes[0].count),
          stretches(axes[0].voxel_count + 1) {
        const AxisTable& x = axes[0];
        for (Index i = 0; !pitch && i < x.taps * x.count; ++i) weights.data[i] = Real(x.weights[i]);
        for (Index i = 0; i < pitch * x.count; ++i)
            weights.data[i] = i % pitch < x.taps ? Real(x.weights[i % pitch * x.count + i / pitch]) : 0;
        for (Index i = 0, found = 0; i <= x.voxel_count; ++i) {
            if (i == 0 || i == x.voxel_count || x.voxels[i] != x.voxels[i - 1] + 1) stretches.data[found++] = i;
        }
    }

    // `line` has room for the x table's voxels, and for an area one vector more.
    INLINE void blend(const Volume& source, Index y, Index z, Real* line, Real* row) const {
        along_y(source, axes, stretches.data, y, z, line);
        if (pitch) average_along_x(axes[0], weights.data, pitch, line, row);
        else blend_along_x(axes[0], weights.data, line, row);
    }
};

// For an area: the fill stands for the part of each box that lies outside.
template <class Real> void dilute(const Job& job, const AxisTable& x, double row_cover, Real* means) {
    const double fill = fill_value(job);
    for (Index i = 0; i < x.count; ++i) {
        const double cover = row_cover * x.cover[i];
        means[i] = cover < 1 ? Real(cover * means[i] + (1 - cover) * fill) : means[i];
    }
}

// Linear's last pass, straight into the target.
template <class Real>
SHARED void store_between(const Job& job, void* target, Index count, const Real* a, const Real* b, Real t) {
    store_each<Real>(job, target, count, [=](Index i) { return between(a[i], b[i], t); });
}

// Blends along z for target row `y` of slice `z`, and stores it. `line` has room for the row.
template <class Real, class RowAt>
INLINE void finish_row(const Job& job, const Tables& axes, Index y, Index z, RowAt row_at, Real* line) {
    const AxisTable& x = axes[0];
    const int item_size = size_of(job.target.type);
    const auto row = [&](Index j) { return target_row(job, x.start, axes[1].start + j, axes[2].start + z, item_size); };
    prefetch_bytes(row(lesser(y + rows_ahead / 2, axes[1].count - 1)), x.count * item_size);
    if (axes[2].taps == 2 && !x.cover)
        return store_between(job, row(y), x.count, row_at(0), row_at(1), Real(axes[2].weights[axes[2].count + z]));
    blend_rows<Real>(axes[2], z, row_at, x.count, line);
    if (x.cover) dilute(job, x, axes[1].cover[y] * axes[2].cover[z], line);
    store(job, row(y), x.count, line);
}

// A strip of rows goes through a slab of slices, keeping in a ring the source's that it has resampled in their plane.
template <class Real> void blend_strip(const Job& job, const PlaneBlender<Real>& plane, Span strip, Span slab) {
    const FlushSubnormals flush(job.single);
    const AxisTable& x = plane.axes[0];
    const AxisTable& z = plane.axes[2];
    const Index pitch = blocks(x.count, plane.lanes) * plane.lanes;
    const Buffer<Real> ring((strip.last - strip.first) * z.taps * pitch);
    const Buffer<Real> line(greater(x.voxel_count + plane.lanes, x.count));
    const Buffer<Index> slots(z.taps);
    for (Index first = slab.first, last = first; first < slab.last; first = last) {
        // These slices have the same taps, so they all take each row while it is in the nearest cache.
        while (last < slab.last && z.first[last] == z.first[first]) ++last;
        const Index* taps = z.voxels + z.first[first];
        const Index moved = first > slab.first ? z.first[first] - z.first[first - 1] : z.taps;
        for (int tap = 0; tap < z.taps; ++tap) slots.data[tap] = (z.first[first] + tap) % z.taps;
        for (Index y = strip.first; y < strip.last; ++y) {
            const auto row_at = [&](int tap) {
                return ring.data + ((y - strip.first) * z.taps + slots.data[tap]) * pitch;
            };
            for (int tap = 0; tap < z.taps; ++tap) {
                const bool is_held = tap + moved >= 0 && tap + moved < z.taps;
                if (!is_held) plane.blend(job.source, y, taps[tap], line.data, row_at(tap));
            }
            for (Index k = first; k < last; ++k) finish_row(job, plane.axes, y, k, row_at, line.data);
        }
    }
}

// Slabs give each thread its own pages of the target, which it writes while they are fresh in the cache.
template <class Real> void blend_aligned(const Job& job, const Tables& axes) {
    constexpr Index ring_bytes = 1 << 19;
    constexpr Index fewest_turns = 8;  // of the ring in a slab, which must fill it anew
    const AxisTable& x = axes[0];
    const AxisTable& y = axes[1];
    const AxisTable& z = axes[2];
    const PlaneBlender<Real> plane(job.source.type, axes);
    const Index parts = 4 * job.threads;
    const Index slabs = clamped<Index>(lesser(z.count, z.voxel_count / (fewest_turns * z.taps)), 1, parts);
    const Index in_cache = ring_bytes / (x.count * z.taps * sizeof(Real));
    const Index height = clamped<Index>(in_cache, 1, blocks(y.count, blocks(parts, slabs)));
    const Index strips = blocks(y.count, height);
    const Index work = x.count * y.count * z.count * x.taps / 2;

    parallel_for(strips * slabs, job.threads, work, [&](Index tile) {
        const Index top = tile % strips * height;
        const Index slab = tile / strips;
        blend_strip(job, plane, {top, lesser(top + height, y.count)},
                    {z.count * slab / slabs, z.count * (slab + 1) / slabs});
    });
}

Index sample_aligned(const Job& job, const Tables& axes) {
    const Index inside = fill_around(job, axes);
    if (inside && job.kernel == Kernel::nearest) {
        if (job.source.type != job.target.type) unsupported("change of type in a copy");
        with_type(job.source.type, [&](auto zero) {
            if constexpr (decltype(zero)(-1) > 0) pick_aligned<decltype(zero)>(job, axes);
            else unsupported("signed view in a copy");
        });
    } else if (inside) {
        if (job.single && job.target.type != Type::f32) unsupported("target type for float32 arithmetic");
        job.single ? blend_aligned<float>(job, axes) : blend_aligned<double>(job, axes);
    }
    return inside;
}

}  // namespace
