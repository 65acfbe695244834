// The mean or the majority over each target voxel's own box. area.py explains the method and defines the answers.
#pragma once

#include "aligned.h"

namespace {

constexpr double whole_within = 1e-3;  // so that round-off adds no row of samples
constexpr double widest_spread = 0.5;  // a sub-sample then crosses one face on each axis at most

// The weight of each label in one box: a hash table, so that the cost stays linear however many there are.
class Tally {
    struct Entry {
        std::uint64_t label;
        double weight;
        Index slot;
    };
    Index room = 0;
    Index count = 0;
    Entry* entries = nullptr;
    Index* slots = nullptr;  // each holds an entry's number, or -1

    Index slot_of(std::uint64_t label) const {
        const Index mask = 2 * room - 1;
        Index slot = Index(label * 0x9E3779B97F4A7C15 >> 32) & mask;
        while (slots[slot] >= 0 && entries[slots[slot]].label != label) slot = (slot + 1) & mask;
        return slot;
    }

    SHARED void grow() {
        room = greater<Index>(32, 2 * room);
        Entry* larger = new Entry[room];
        for (Index i = 0; i < count; ++i) larger[i] = entries[i];
        delete[] entries;
        entries = larger;
        Index* more = new Index[2 * room];
        delete[] slots;
        slots = more;
        for (Index slot = 0; slot < 2 * room; ++slot) slots[slot] = -1;
        for (Index i = 0; i < count; ++i) slots[entries[i].slot = slot_of(entries[i].label)] = i;
    }

   public:
    Tally() = default;
    Tally(const Tally&) = delete;
    ~Tally() {
        delete[] entries;
        delete[] slots;
    }

    INLINE void add(std::uint64_t label, double weight) {
        if (count && entries[count - 1].label == label) return void(entries[count - 1].weight += weight);
        if (count == room) grow();
        const Index slot = slot_of(label);
        if (slots[slot] < 0) entries[slots[slot] = count++] = {label, 0, slot};
        entries[slots[slot]].weight += weight;
    }

    // Empties the tally. `central` wins a tie that it is in; otherwise the lowest does.
    std::uint64_t elect(std::uint64_t central, double margin) {
        double best = 0;
        for (Index i = 0; i < count; ++i) best = greater(best, entries[i].weight);
        std::uint64_t lowest = ~std::uint64_t(0);
        bool central_ties = false;
        for (; count; --count) {
            const Entry& entry = entries[count - 1];
            slots[entry.slot] = -1;
            if (entry.weight < best - margin) continue;
            lowest = lesser(lowest, entry.label);
            central_ties |= entry.label == central;
        }
        return central_ties ? central : lowest;
    }
};

template <class Bits> void vote_aligned(const Job& job, const Tables& axes) {
    const AxisTable& x = axes[0];
    const AxisTable& y = axes[1];
    const AxisTable& z = axes[2];
    const Bits fill = *static_cast<const Bits*>(job.fill);
    const Index work = x.count * y.count * z.count * x.taps * y.taps * z.taps;
    parallel_for(z.count * y.count, job.threads, work, [&](Index line) {
        const Index j = line % y.count;
        const Index k = line / y.count;
        const Buffer<const Bits*> rows(Index(y.taps) * z.taps);
        const Buffer<double> row_weights(Index(y.taps) * z.taps);
        Index row_count = 0;
        for (int c = 0; c < z.taps; ++c) {
            for (int b = 0; b < y.taps; ++b) {
                rows.data[row_count] = row_of<Bits>(job.source, y.voxels[y.first[j] + b], z.voxels[z.first[k] + c]);
                row_weights.data[row_count] = y.weights[b * y.count + j] * z.weights[c * z.count + k];
                row_count += row_weights.data[row_count] > 0;
            }
        }
        Bits* target = row_of<Bits>(job.target, y.start + j, z.start + k) + x.start;
        Tally tally;
        for (Index i = 0; i < x.count; ++i) {
            const Index* columns = x.voxels + x.first[i];
            const double cover = x.cover[i] * y.cover[j] * z.cover[k];
            const Bits first = target[i] = rows.data[0][columns[0]];
            Bits difference = 0;
            for (Index r = 0; r < row_count; ++r) {
                for (int a = 0; a < x.taps; ++a) difference |= rows.data[r][columns[a]] ^ first;
            }
            if (!difference && cover == 1) continue;
            for (Index r = 0; r < row_count; ++r) {
                for (int a = 0; a < x.taps; ++a)
                    tally.add(rows.data[r][columns[a]], cover * row_weights.data[r] * x.weights[a * x.count + i]);
            }
            tally.add(fill, 1 - cover);
            const bool has_centre = x.centre[i] >= 0 && y.centre[j] >= 0 && z.centre[k] >= 0;
            const Bits central = has_centre ? row_of<Bits>(job.source, y.centre[j], z.centre[k])[x.centre[i]] : fill;
            target[i] = Bits(tally.elect(central, job.tie_margin));
        }
    });
}

template <class Visit> void with_bits(const Job& job, Visit visit) {
    if (job.source.type != job.target.type) unsupported("change of type in a vote");
    with_type(job.source.type, [&](auto zero) {
        if constexpr (decltype(zero)(-1) > 0) visit(zero);
        else unsupported("signed view in a vote");
    });
}

Index area_aligned(const Job& job, const Tables& axes) {
    const Index inside = fill_around(job, axes);
    if (inside && job.kernel == Kernel::label)
        with_bits(job, [&](auto zero) { vote_aligned<decltype(zero)>(job, axes); });
    else if (inside) blend_aligned<double>(job, axes);
    return inside;
}

// Where a batch of sub-samples lies: on each axis, in its own voxel and partly in one neighbour.
struct Shares {
    static constexpr int pitch = max_run + 8;  // keeps the rows out of each other's cache sets
    alignas(32) Index offsets[3][2][pitch];
    alignas(32) double weights[3][2][pitch];  // 0 outside the source
    int count;
};

// One target voxel's box, cut into sub-samples.
class Subsamples {
    const Job& job;
    const Boxes& boxes;
    double voxel[3];
    double edges[3][3];  // of the box in the source, a column for each target axis
    Index counts[3];
    Index done[3];

    void place(Points& points, int count) const {
        if (job.route.count) return move_along(job.route, points, count);
        for (int i = 0; i < count; ++i) {
            const double at[3] = {points.of[0][i], points.of[1][i], points.of[2][i]};
            for (int axis = 0; axis < 3; ++axis) points.of[axis][i] = affine(boxes.pull[axis], at[0], at[1], at[2]);
        }
    }

    // A sub-sample's spread along a source axis is taken as a trapezoid: two boxes, convolved.
    INLINE void share_out(int axis, const double* __restrict at, Shares& shares) const {
        double steps[3];
        for (int along = 0; along < 3; ++along) steps[along] = __builtin_fabs(edges[axis][along]) / counts[along];
        const double longest = greater(steps[0], greater(steps[1], steps[2]));
        const double rest = __builtin_sqrt(greater(0.0, dot(steps, steps[0], steps[1], steps[2]) - longest * longest));
        const double wide = clamped(greater(longest, rest), 1e-9, widest_spread);
        const double narrow = clamped(lesser(longest, rest), 1e-9, widest_spread);
        const double ramp = 1 / wide;
        const double bend = 0.5 / (wide * narrow);
        const double last = double(job.source.shape[axis] - 1);
        const double stride = double(job.source.stride[axis]);
        const double start = double(job.source_start[axis]);
        Index* __restrict own_offsets = shares.offsets[axis][0];
        Index* __restrict other_offsets = shares.offsets[axis][1];
        double* __restrict own_weights = shares.weights[axis][0];
        double* __restrict other_weights = shares.weights[axis][1];
        for (int i = 0, end = shares.count; i < end; ++i) {
            const double x = lesser(greater(-2.0, at[i] - start), last + 2);  // NaN goes outside
            const double own = round_down(x + 0.5);
            const double other = own + (x < own ? -1.0 : 1.0);
            const double reach = wide / 2 - (0.5 - __builtin_fabs(x - own));
            const double corner = greater(narrow / 2 - __builtin_fabs(reach), 0.0);
            const double beyond = greater(reach, 0.0) * ramp + corner * corner * bend;
            const double near = clamped(own, 0.0, last);
            const double far = clamped(other, 0.0, last);
            own_offsets[i] = to_index(near * stride);
            other_offsets[i] = to_index(far * stride);
            own_weights[i] = near == own ? 1 - beyond : 0;
            other_weights[i] = far == other ? beyond : 0;
        }
    }

   public:
    double centre[3];

    Subsamples(const Job& whole, const Boxes& all, Index i, Index j, Index k) : job(whole), boxes(all), done{} {
        const Index indices[3] = {i, j, k};
        const int probes = job.route.count ? 7 : 1;  // the centre, and under a warp the middles of the faces
        Points points;
        for (int axis = 0; axis < 3; ++axis) {
            voxel[axis] = double(job.target_start[axis] + indices[axis]);
            for (int n = 0; n < 8; ++n) points.of[axis][n] = voxel[axis];
            points.of[axis][1 + 2 * axis] -= boxes.sides[axis] / 2;
            points.of[axis][2 + 2 * axis] += boxes.sides[axis] / 2;
        }
        place(points, probes);
        for (int along = 0; along < 3; ++along) {
            centre[along] = points.of[along][0] - double(job.source_start[along]);
            double edge[3];
            for (int axis = 0; axis < 3; ++axis)
                edge[axis] = points.of[axis][2 + 2 * along] - points.of[axis][1 + 2 * along];
            const bool is_measured = job.route.count && __builtin_isfinite(edge[0] + edge[1] + edge[2]);
            for (int axis = 0; axis < 3; ++axis) {
                if (!is_measured) edge[axis] = boxes.pull[axis][along] * boxes.sides[along];
                edges[axis][along] = edge[axis];
            }
            const double length = __builtin_sqrt(dot(edge, edge[0], edge[1], edge[2]));
            const double wanted =
                lesser(boxes.samples_per_voxel * length - whole_within, double(boxes.most_samples[along]));
            counts[along] = greater<Index>(1, Index(-round_down(-wanted)));
        }
    }

    double total() const { return double(counts[0] * counts[1] * counts[2]); }

    bool misses_source() const {
        for (int axis = 0; axis < 3 && !job.route.count; ++axis) {
            const double* row = edges[axis];
            const double reach = (__builtin_fabs(row[0]) + __builtin_fabs(row[1]) + __builtin_fabs(row[2]) + 1) / 2;
            if (centre[axis] + reach < 0 || centre[axis] - reach > double(job.source.shape[axis] - 1)) return true;
        }
        return false;
    }

    // False once all have been given.
    SHARED bool next(Shares& shares) {
        Points points;
        double step[3];
        double first[3];
        for (int along = 0; along < 3; ++along) {
            step[along] = boxes.sides[along] / double(counts[along]);
            first[along] = voxel[along] + (step[along] - boxes.sides[along]) / 2;
        }
        int count = 0;
        for (; count < max_run && done[2] < counts[2]; ++count) {
            for (int along = 0; along < 3; ++along)
                points.of[along][count] = first[along] + double(done[along]) * step[along];
            if (++done[0] < counts[0]) continue;
            done[0] = 0;
            if (++done[1] < counts[1]) continue;
            done[1] = 0;
            ++done[2];
        }
        if (!(shares.count = count)) return false;
        place(points, count);
        for (int axis = 0; axis < 3; ++axis) share_out(axis, points.of[axis], shares);
        return true;
    }
};

// Adds to the weighted sum of the values, and to the weight that lies inside.
template <class In> void sum_shares(const void* data, const Shares& shares, double& sum, double& cover) {
    const auto& at = shares.offsets;
    const auto& w = shares.weights;
    double values = 0;
    double weights = 0;
    for (int i = 0; i < shares.count; ++i) {
        const auto row = [&](int b, int c) {
            const In* line = static_cast<const In*>(data) + at[1][b][i] + at[2][c][i];
            return fused(w[0][1][i], double(line[at[0][1][i]]), w[0][0][i] * double(line[at[0][0][i]]));
        };
        const auto plane = [&](int c) { return fused(w[1][1][i], row(1, c), w[1][0][i] * row(0, c)); };
        values += fused(w[2][1][i], plane(1), w[2][0][i] * plane(0));
        weights += (w[0][0][i] + w[0][1][i]) * (w[1][0][i] + w[1][1][i]) * (w[2][0][i] + w[2][1][i]);
    }
    sum += values;
    cover += weights;
}

// Calls write(box, tally, voxel) for each voxel of the target. It returns whether any of the box is inside.
template <class Write> Index for_each_box(const Job& job, const Boxes& boxes, Write write) {
    const Index* shape = job.target.shape;
    return sum_over_rows(job, 64, [&](Index j, Index k) {
        char* row = target_row(job, 0, j, k, size_of(job.target.type));
        Tally tally;
        Index found = 0;
        for (Index i = 0; i < shape[0]; ++i) {
            Subsamples box(job, boxes, i, j, k);
            if (!box.misses_source() && write(box, tally, row + i * size_of(job.target.type))) ++found;
            else fill_row(job, row, i, i + 1);
        }
        return found;
    });
}

Index average_subsamples(const Job& job, const Boxes& boxes) {
    const auto add = with_type(job.source.type, [](auto zero) { return &sum_shares<decltype(zero)>; });
    const double fill = fill_value(job);
    return for_each_box(job, boxes, [&](Subsamples& box, Tally&, char* target) {
        Shares shares;
        double sum = 0;
        double cover = 0;
        while (box.next(shares)) add(job.source.data, shares, sum, cover);
        const double outside = 1 - cover / box.total();
        const double mean = sum / box.total() + (outside > boxes.negligible ? outside * fill : 0);
        store(job, target, 1, &mean);
        return cover > 0;
    });
}

template <class Bits> Index vote_on_subsamples(const Job& job, const Boxes& boxes) {
    const Bits* source = static_cast<const Bits*>(job.source.data);
    const Bits fill = *static_cast<const Bits*>(job.fill);
    return for_each_box(job, boxes, [&](Subsamples& box, Tally& tally, char* target) {
        Shares shares;
        double cover = 0;
        while (box.next(shares)) {
            const auto& at = shares.offsets;
            const auto& w = shares.weights;
            for (int i = 0; i < shares.count; ++i) {
                const auto label = [&](int n) {
                    return source[at[0][n & 1][i] + at[1][n >> 1 & 1][i] + at[2][n >> 2][i]];
                };
                const double weight = (w[0][0][i] + w[0][1][i]) * (w[1][0][i] + w[1][1][i]) * (w[2][0][i] + w[2][1][i]);
                cover += weight;
                Bits difference = 0;
                for (int n = 1; n < 8; ++n) difference |= label(n) ^ label(0);
                if (!difference) tally.add(label(0), weight);
                for (int n = 0; difference && n < 8; ++n)
                    tally.add(label(n), w[0][n & 1][i] * w[1][n >> 1 & 1][i] * w[2][n >> 2][i]);
            }
        }
        tally.add(fill, box.total() - cover);
        Index offset = 0;
        bool has_centre = true;
        for (int axis = 0; axis < 3 && has_centre; ++axis) {
            const double x = box.centre[axis] + 0.5 + boxes.negligible;
            has_centre = x >= 0 && x < double(job.source.shape[axis]);
            if (has_centre) offset += Index(x) * job.source.stride[axis];
        }
        const Bits central = has_centre ? source[offset] : fill;
        *reinterpret_cast<Bits*>(target) = Bits(tally.elect(central, job.tie_margin * box.total()));
        return cover > 0;
    });
}

Index area_subsampled(const Job& job, const Boxes& boxes) {
    if (job.kernel != Kernel::label) return average_subsamples(job, boxes);
    Index inside = 0;
    with_bits(job, [&](auto zero) { inside = vote_on_subsamples<decltype(zero)>(job, boxes); });
    return inside;
}

}  // namespace
