// Grids whose axes run along the source's, as in a change of spacing. Each axis has a table, and a pass of its own.
#pragma once

#include "corners.h"
#include "simd.h"

namespace {

template <class T> struct Buffer {
    T* const data;
    explicit Buffer(Index count) : data(new T[count]) {}
    Buffer(const Buffer&) = delete;
    ~Buffer() { delete[] data; }
};

using Tables = AxisTable[3];

INLINE char* target_row(const Job& job, Index x, Index y, Index z, int item_size) {
    return static_cast<char*>(job.target.data) + (x + y * job.target.stride[1] + z * job.target.stride[2]) * item_size;
}

INLINE double fill_value(const Job& job) {
    return with_type(job.target.type, [&](auto zero) { return double(*static_cast<const decltype(zero)*>(job.fill)); });
}

// Calls write_row(y, z) for each row of the target, and adds up what it returns.
template <class WriteRow> Index sum_over_rows(const Job& job, Index work_per_voxel, WriteRow write_row) {
    const Index height = job.target.shape[1];
    const Index rows = height * job.target.shape[2];
    const Buffer<Index> counts(rows);
    parallel_for(rows, job.threads, work_per_voxel * voxels(job.target),
                 [&](Index row) { counts.data[row] = write_row(row % height, row / height); });
    Index total = 0;
    for (Index row = 0; row < rows; ++row) total += counts.data[row];
    return total;
}

Index fill_around(const Job& job, const Tables& axes) {
    const Index* shape = job.target.shape;
    const Index inside = axes[0].count * axes[1].count * axes[2].count;
    const auto holds = [&](int axis, Index i) {
        return i >= axes[axis].start && i < axes[axis].start + axes[axis].count;
    };
    const int item_size = size_of(job.target.type);
    if (inside == voxels(job.target)) return inside;
    parallel_for(shape[2], job.threads, (voxels(job.target) - inside) / 4, [&](Index z) {
        for (Index y = 0; y < shape[1]; ++y) {
            const Index count = holds(1, y) && holds(2, z) ? axes[0].count : 0;
            fill_row(job, target_row(job, 0, y, z, item_size), 0, axes[0].start);
            fill_row(job, target_row(job, 0, y, z, item_size), axes[0].start + count, shape[0]);
        }
    });
    return inside;
}

// Picks a target row from a source row. With AVX2, each 16 bytes are shuffled out of 32, if they all lie so close.
template <class Bits> struct RowPicker {
    static constexpr Index lanes = 16 / sizeof(Bits);
    struct Group {
        Index from;
        Index to;
        std::int8_t masks[2][16];
    };
    const Index width;
    const Index group_count;
    const Buffer<Index> offsets;
    const Buffer<Group> groups;
    bool is_copy = true;
    bool shuffles;

    RowPicker(const Job& job, const AxisTable& axis)
        : width(axis.count), group_count(blocks(width, lanes)), offsets(width), groups(group_count) {
        Index* at = offsets.data;
        for (Index i = 0; i < width; ++i) at[i] = axis.voxels[axis.first[i]] * job.source.stride[axis.source_axis];
        for (Index i = 1; i < width; ++i) is_copy &= at[i] == at[i - 1] + 1;
        shuffles = axis.source_axis == 0 && width >= lanes && job.source.shape[0] >= 2 * lanes;
        for (Index n = 0; shuffles && n < group_count; ++n) {
            Group& group = groups.data[n];
            group.to = lesser(n * lanes, width - lanes);
            group.from = job.source.shape[0] - 2 * lanes;
            for (Index i = 0; i < lanes; ++i) group.from = lesser(group.from, at[group.to + i]);
            for (int byte = 0; byte < 16; ++byte) {
                const Index place =
                    (at[group.to + byte / sizeof(Bits)] - group.from) * sizeof(Bits) + byte % sizeof(Bits);
                shuffles &= place < 32;
                for (int half = 0; half < 2; ++half) group.masks[half][byte] = place / 16 == half ? place % 16 : -1;
            }
        }
    }

    // The processor's own prefetching follows neither skipped rows nor rows that are read backwards.
    INLINE void prefetch(const Bits* source) const {
        if (!shuffles) return;
        const Index first = offsets.data[0];
        const Index last = offsets.data[width - 1];
        for (Index x = lesser(first, last); x <= greater(first, last); x += 4 * lanes) __builtin_prefetch(source + x);
    }

    INLINE void pick(const Bits* source, Bits* __restrict target, Index first, Index last) const {
        const Index* __restrict at = offsets.data;
        if (is_copy) return void(std::memcpy(target + first, source + at[first], (last - first) * sizeof(Bits)));
#if defined(__AVX2__)
        if (shuffles) {
            const auto load = [](const void* where) { return _mm_loadu_si128(static_cast<const __m128i*>(where)); };
            for (const Group *group = groups.data, *end = group + group_count; group < end; ++group) {
                const auto half = [&](int n) {
                    return _mm_shuffle_epi8(load(source + group->from + n * lanes), load(group->masks[n]));
                };
                _mm_storeu_si128(reinterpret_cast<__m128i*>(target + group->to), half(0) | half(1));
            }
            return;
        }
#endif
#pragma GCC unroll 4
        for (Index i = first; i < last; ++i) target[i] = source[at[i]];
    }
};

// Nearest. If the axes are permuted, short runs let a tile use each cache line of the source whole.
template <class Bits> void pick_aligned(const Job& job, const Tables& axes) {
    const auto offset = [&](int axis, Index i) {
        return axes[axis].voxels[axes[axis].first[i]] * job.source.stride[axes[axis].source_axis];
    };
    const RowPicker<Bits> picker(job, axes[0]);
    const bool is_across = axes[0].source_axis != 0;
    const int inner = axes[2].source_axis == 0 ? 2 : 1;
    const int outer = 3 - inner;
    const Index width = picker.width;
    const Index length = is_across ? 128 : width;
    const Index depth = is_across ? 64 / sizeof(Bits) : 64;
    const Index tiles = blocks(axes[inner].count, depth);
    const Index breadth = is_across ? 256 : 16;
    const Index work = width * axes[1].count * axes[2].count / 4;
    parallel_for(tiles * blocks(axes[outer].count, breadth), job.threads, work, [&](Index tile) {
        const Index top = tile % tiles * depth;
        const Index bottom = lesser(top + depth, axes[inner].count);
        const Index front = tile / tiles * breadth;
        const Index back = lesser(front + breadth, axes[outer].count);
        const Bits* data = static_cast<const Bits*>(job.source.data);
        Index at[3];
        for (at[outer] = front; at[outer] < back; ++at[outer]) {
            const Bits* next = data + offset(outer, lesser(at[outer] + 1, back - 1));
            for (Index x = 0; x < width; x += length) {
                const Index end = lesser(x + length, width);
                for (at[inner] = top; at[inner] < bottom; ++at[inner]) {
                    for (Index i = x + at[inner] - top; is_across && i < end; i += bottom - top) {
                        __builtin_prefetch(next + offset(inner, top) + picker.offsets.data[i], 0, 2);
                        __builtin_prefetch(next + offset(inner, bottom - 1) + picker.offsets.data[i], 0, 2);
                    }
                    char* row =
                        target_row(job, axes[0].start, axes[1].start + at[1], axes[2].start + at[2], sizeof(Bits));
                    if (!is_across && at[outer] > front && offset(outer, at[outer]) == offset(outer, at[outer] - 1)) {
                        std::memcpy(row, reinterpret_cast<Bits*>(row) - job.target.stride[outer], width * sizeof(Bits));
                        continue;
                    }
                    picker.prefetch(data + offset(1, lesser(at[1] + 2, axes[1].count - 1)) + offset(2, at[2]));
                    picker.pick(data + offset(1, at[1]) + offset(2, at[2]), reinterpret_cast<Bits*>(row), x, end);
                }
            }
        }
    });
}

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
    for (; *stretches < axes[0].voxel_count; ++stretches) {
        const auto row_at = [&](int tap) { return row_of<In>(source, rows[tap], z) + axes[0].voxels[*stretches]; };
        blend_rows<In>(axes[1], y, row_at, stretches[1] - stretches[0], line + *stretches);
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

template <class Real>
SHARED void blend_along_x(const AxisTable& axis, const Real* __restrict weights, const Real* __restrict line,
                          Real* __restrict sum) {
    const Index count = axis.count;
    const Index* __restrict first = axis.first;
    if (axis.taps == 2) {
        for (Index i = 0; i < count; ++i) sum[i] = between(line[first[i]], line[first[i] + 1], weights[count + i]);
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

// A strip of rows goes through z, keeping in a ring the source slices that it has resampled in their plane.
template <class Real> void blend_aligned(const Job& job, const Tables& axes) {
    const AxisTable& x = axes[0];
    const AxisTable& z = axes[2];
    const PlaneBlender<Real> plane(job.source.type, axes);
    const Index in_cache = (Index(1) << 18) / (x.count * z.taps * sizeof(Real));
    const Index height = clamped<Index>(lesser(in_cache, blocks(axes[1].count, 4 * job.threads)), 1, 64);
    const int item_size = size_of(job.target.type);
    const Index work = x.count * axes[1].count * z.count * x.taps / 2;

    parallel_for(blocks(axes[1].count, height), job.threads, work, [&](Index strip) {
        const FlushSubnormals flush(job.single);
        const Index top = strip * height;
        const Index rows = lesser(height, axes[1].count - top);
        const Buffer<Real> ring(z.taps * rows * x.count);
        const Buffer<Real> line(greater(x.voxel_count + plane.lanes, x.count));
        const Buffer<Index> held(z.taps);
        const Buffer<Index> slots(z.taps);
        for (int slot = 0; slot < z.taps; ++slot) held.data[slot] = -1;
        for (Index k = 0; k < z.count; ++k) {
            for (int tap = 0; tap < z.taps; ++tap) {
                const Index wanted = z.first[k] + tap;
                const Index slot = wanted % z.taps;
                slots.data[tap] = slot;
                for (Index j = 0; j < rows && held.data[slot] != wanted; ++j) {
                    plane.blend(job.source, top + j, z.voxels[wanted], line.data,
                                ring.data + (slot * rows + j) * x.count);
                }
                held.data[slot] = wanted;
            }
            for (Index j = 0; j < rows; ++j) {
                const auto row_at = [&](int tap) { return ring.data + (slots.data[tap] * rows + j) * x.count; };
                blend_rows<Real>(z, k, row_at, x.count, line.data);
                if (x.cover) dilute(job, x, axes[1].cover[top + j] * z.cover[k], line.data);
                store(job, target_row(job, x.start, axes[1].start + top + j, z.start + k, item_size), x.count,
                      line.data);
            }
        }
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
