// The class whose interpolated score is largest, without a resampled volume of any class.
//
// Linear weights are not negative. So a class that wins at all the corners of a cell wins everywhere inside it, and
// only the other cells need every class. The lowest class wins a tie, and NaN never wins.
#pragma once

#include "aligned.h"
#include "simd.h"

namespace {

struct Half {
    std::uint16_t bits;

    explicit operator float() const {
        const std::uint32_t size = bits & 0x7FFF;
        const std::uint32_t widened = (size << 13) + (size >= 0x7C00 ? 0x70000000 : 0x38000000);
        float normal;
        std::memcpy(&normal, &widened, sizeof normal);
        const float magnitude = size < 0x400 ? float(std::int32_t(size)) * 0x1p-24f : normal;
        return bits & 0x8000 ? -magnitude : magnitude;
    }
};

template <class In> struct Working {
    using type = double;
};
template <> struct Working<Half> {
    using type = float;
};
template <> struct Working<float> {
    using type = float;
};

template <class Visit> INLINE void with_scores(const Scores& scores, Visit visit) {
    if (scores.is_half) visit(Half{});
    else with_type(scores.first.type, visit);
}

// The two voxels around a sample on one axis. No weight is 0, which would turn an infinite score into NaN.
template <class Real> struct Between {
    Index low;
    Index high;
    Real u;
    Real v;

    static Between of(Index first, Index second, double t) {
        if (t <= 0) second = first;
        if (t >= 1) first = second;
        return first == second ? Between{first, first, 0.5, 0.5} : Between{first, second, Real(1 - t), Real(t)};
    }
    static Between of(const AxisTable& axis, Index i) {
        const Index* voxels = axis.voxels + axis.first[i];
        return axis.taps == 1 ? of(voxels[0], voxels[0], 0) : of(voxels[0], voxels[1], axis.weights[axis.count + i]);
    }
    template <class V> INLINE V operator()(V a, V b) const { return a * u + b * v; }
};

// Blends one class's rows in two slices.
template <class In, class Real>
void blend_slices(const Scores& scores, Index label, Index y, const Between<Real>& z, Real* __restrict line) {
    const Volume& volume = scores.first;
    const In* a = row_of<In>(volume, y, z.low) + label * scores.stride;
    const In* b = row_of<In>(volume, y, z.high) + label * scores.stride;
    const Index width = volume.shape[0];
    const Index step = volume.stride[0];
    const Between<Real> blend = z;
    if (step != 1) {
        for (Index x = 0; x < width; ++x) line[x] = blend(Real(a[x * step]), Real(b[x * step]));
        return;
    }
    // There are more rows in flight than the processor's own prefetching follows.
    for (Index x = 0; x < width && y + 1 < volume.shape[1]; x += 64 / sizeof(In)) {
        __builtin_prefetch(a + volume.stride[1] + x, 0, 2);
        __builtin_prefetch(b + volume.stride[1] + x, 0, 2);
    }
#if defined(__AVX2__)
    // Every processor with AVX2 has this instruction, but its intrinsic would need a compiler flag of its own.
    if constexpr (__is_same(In, Half)) {
        const auto widened = [](const In* at) {
            Vector<float, 8> values;
            __asm__("vcvtph2ps %1, %0" : "=x"(values) : "x"(_mm_loadu_si128(reinterpret_cast<const __m128i*>(at))));
            return values;
        };
        for (Index next = 0; width >= 8 && next < width; next += 8) {
            const Index x = lesser(next, width - 8);
            _mm256_storeu_ps(line + x, blend(widened(a + x), widened(b + x)));
        }
        if (width >= 8) return;
    }
#endif
    for (Index x = 0; x < width; ++x) line[x] = blend(Real(a[x]), Real(b[x]));
}

constexpr int vectors_at_once = 4;  // keeps the comparisons of several in flight

// The winner at each x between two rows of all classes. `pitch` is a multiple of the vectors taken at once.
template <class Real>
void find_winners(const Real* low, const Real* high, Between<Real> y, Index classes, Index pitch, Real* winners) {
    constexpr int lanes = vector_bytes / sizeof(Real);
    using V = Vector<Real, lanes>;
    for (Index x = 0; x < pitch; x += vectors_at_once * lanes) {
        V best[vectors_at_once];
        V winner[vectors_at_once];
        V number = {};
#pragma GCC unroll 4
        for (int n = 0; n < vectors_at_once; ++n) {
            best[n] = V{} - Real(__builtin_inf());
            winner[n] = V{};
        }
        for (Index label = 0; label < classes; ++label, number += 1) {
#pragma GCC unroll 4
            for (int n = 0; n < vectors_at_once; ++n) {
                V a;
                V b;
                std::memcpy(&a, low + label * pitch + x + n * lanes, sizeof a);
                std::memcpy(&b, high + label * pitch + x + n * lanes, sizeof b);
                const V score = y(a, b);
                winner[n] = score > best[n] ? number : winner[n];
                best[n] = score > best[n] ? score : best[n];
            }
        }
#pragma GCC unroll 4
        for (int n = 0; n < vectors_at_once; ++n) store_vector(winners + x + n * lanes, winner[n]);
    }
}

template <class Real, class Score> INLINE Index largest(Index classes, Score score_of) {
    Real best = -Real(__builtin_inf());
    Index winner = 0;
    for (Index label = 0; label < classes; ++label) {
        const Real score = score_of(label);
        winner = score > best ? label : winner;
        best = score > best ? score : best;
    }
    return winner;
}

SHARED void store_labels(const Job& job, char* where, Index count, const std::int32_t* __restrict labels) {
    with_type(job.target.type, [&](auto zero) {
        auto* __restrict target = reinterpret_cast<decltype(zero)*>(where);
        for (Index i = 0; i < count; ++i) target[i] = decltype(zero)(labels[i]);
    });
}

// A strip of target rows holds two source rows of all classes, already blended along z.
template <class Real>
void argmax_strips(const Job& job, const Scores& scores, const Tables& axes,
                   void (*blend)(const Scores&, Index, Index, const Between<Real>&, Real*)) {
    constexpr Index height = 64;
    constexpr Index chunk = vectors_at_once * vector_bytes / sizeof(Real);
    const Index pitch = blocks(scores.first.shape[0], chunk) * chunk;
    const Index size = scores.count * pitch;
    const Index width = axes[0].count;
    const Buffer<Between<Real>> columns(width);
    for (Index i = 0; i < width; ++i) columns.data[i] = Between<Real>::of(axes[0], i);
    const Index strips = blocks(axes[1].count, height);

    parallel_for(strips * axes[2].count, job.threads, size * axes[1].count * axes[2].count / 4, [&](Index task) {
        const Index k = task / strips;
        const Index top = task % strips * height;
        const auto z = Between<Real>::of(axes[2], k);
        const Buffer<Real> room(2 * size + pitch + chunk);
        Real* const rows = room.data + -reinterpret_cast<std::uintptr_t>(room.data) % vector_bytes / sizeof(Real);
        Real* const winners = rows + 2 * size;
        const Buffer<std::int32_t> labels(width);
        std::memset(rows, 0, 2 * size * sizeof(Real));
        Index held[2] = {-1, -1};
        const auto row_at = [&](Index y) {
            Real* row = rows + y % 2 * size;
            for (Index label = 0; held[y % 2] != y && label < scores.count; ++label)
                blend(scores, label, y, z, row + label * pitch);
            held[y % 2] = y;
            return row;
        };
        for (Index j = top; j < lesser(top + height, axes[1].count); ++j) {
            const auto y = Between<Real>::of(axes[1], j);
            const Real* low = row_at(y.low);
            const Real* high = row_at(y.high);
            find_winners(low, high, y, scores.count, pitch, winners);
            for (Index i = 0; i < width; ++i) {
                const Between<Real>& x = columns.data[i];
                labels.data[i] = std::int32_t(winners[x.low]);
                if (winners[x.low] == winners[x.high]) continue;
                labels.data[i] = std::int32_t(largest<Real>(scores.count, [&](Index label) {
                    const auto at = [&](Index column) {
                        return y(low[label * pitch + column], high[label * pitch + column]);
                    };
                    return x(at(x.low), at(x.high));
                }));
            }
            char* row = target_row(job, axes[0].start, axes[1].start + j, axes[2].start + k, size_of(job.target.type));
            store_labels(job, row, width, labels.data);
        }
    });
}

Index argmax_aligned(const Job& job, const Scores& scores, const Tables& axes) {
    const Index inside = fill_around(job, axes);
    if (!inside) return 0;
    with_scores(scores, [&](auto zero) {
        using Real = typename Working<decltype(zero)>::type;
        argmax_strips<Real>(job, scores, axes, blend_slices<decltype(zero), Real>);
    });
    return inside;
}

using Cell = Between<double>[3];

template <class In> Index winner_in(const Scores& scores, const Cell& cell) {
    using Real = typename Working<In>::type;
    const Volume& volume = scores.first;
    const Index left = cell[0].low * volume.stride[0];
    const Index right = cell[0].high * volume.stride[0];
    return largest<Real>(scores.count, [&](Index label) {
        const auto row = [&](Index y, Index z) {
            const In* line = row_of<In>(volume, y, z) + label * scores.stride;
            return cell[0](double(Real(line[left])), double(Real(line[right])));
        };
        const auto plane = [&](Index z) { return cell[1](row(cell[1].low, z), row(cell[1].high, z)); };
        return Real(cell[2](plane(cell[2].low), plane(cell[2].high)));
    });
}

// The class that wins at all eight corners, or -1.
template <class Label> Index common_winner(const Volume& winners, const Cell& cell) {
    const Label first = row_of<Label>(winners, cell[1].low, cell[2].low)[cell[0].low];
    bool agree = true;
    for (int n = 0; n < 4; ++n) {
        const Label* row =
            row_of<Label>(winners, n & 1 ? cell[1].high : cell[1].low, n & 2 ? cell[2].high : cell[2].low);
        agree &= (row[cell[0].low] == first) & (row[cell[0].high] == first);
    }
    return agree ? Index(first) : -1;
}

// Along `job.route`. If `job.source` has data, it holds the winner at each voxel of the scores.
Index argmax_along_route(const Job& job, const Scores& scores) {
    Index (*decide)(const Scores&, const Cell&) = nullptr;
    with_scores(scores, [&](auto zero) { decide = winner_in<decltype(zero)>; });
    const auto known = with_type(job.source.type, [](auto zero) { return &common_winner<decltype(zero)>; });
    const auto fill = std::int32_t(fill_value(job));
    const double rounding = job.kernel == Kernel::nearest ? 0.5 : 0;
    const Index* shape = job.target.shape;
    return sum_over_rows(job, 16, [&](Index j, Index k) {
        Index found = 0;
        for (Index start = 0; start < shape[0]; start += max_run) {
            const int count = int(lesser<Index>(max_run, shape[0] - start));
            Points points;
            std::int32_t labels[max_run];
            for (int i = 0; i < count; ++i) {
                points.of[0][i] = double(start + i);
                points.of[1][i] = double(j);
                points.of[2][i] = double(k);
            }
            move_along(job.route, points, count);
            for (int i = 0; i < count; ++i) {
                bool is_inside = true;
                for (int axis = 0; axis < 3; ++axis)
                    is_inside &= points.of[axis][i] >= job.low[axis] && points.of[axis][i] <= job.high[axis];
                labels[i] = fill;
                if (!is_inside) continue;
                Cell cell;
                for (int axis = 0; axis < 3; ++axis) {
                    const double x = clamped(points.of[axis][i] + rounding, 0.0, double(scores.first.shape[axis] - 1));
                    cell[axis] = Between<double>::of(Index(x), Index(x) + 1, rounding ? 0 : x - double(Index(x)));
                }
                const Index winner = job.source.data ? known(job.source, cell) : -1;
                labels[i] = std::int32_t(winner < 0 ? decide(scores, cell) : winner);
                ++found;
            }
            store_labels(job, target_row(job, start, j, k, size_of(job.target.type)), count, labels);
        }
        return found;
    });
}

}  // namespace
