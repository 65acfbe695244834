// The kernels that need one voxel or the corners of one cell: nearest, linear and label.
#pragma once

#include "store.h"

namespace {

template <class Bits> void copy_nearest(const Job& job, const Run& run) {
    Positions<float, 1, 1> at(job, run);
    for_edge_samples(run, [&](int i) {
        Index x, y, z;
        at.fold<0>(job, run, i, &x), at.fold<1>(job, run, i, &y), at.fold<2>(job, run, i, &z);
        at.offset[i] = x + y + z;
    });
    const Bits* __restrict source = static_cast<const Bits*>(job.source.data);
    Bits* __restrict target = static_cast<Bits*>(run.target);
#pragma GCC unroll 4
    for (int i = 0, end = run.count; i < end; ++i) target[i] = source[at.offset[i]];
}

// Gathering first, a pair of x neighbours at a time, leaves the arithmetic to vectorise across samples.
template <class In, class Real, int TapsZ> struct Corners : Positions<Real, 2, TapsZ> {
    alignas(32) In pairs[2 * TapsZ][2 * max_run];  // row y + 2 z of the cell

    INLINE Corners(const Job& job, const Run& run) : Positions<Real, 2, TapsZ>(job, run) {
        const In* source = static_cast<const In*>(job.source.data);
        const Index stride_y = job.source.stride[1], stride_z = job.source.stride[2];
#pragma GCC unroll 2
        for (Index i = run.safe_first, end = run.safe_last; i < end; ++i) {
            const In* cell = source + this->offset[i];
            for (int row = 0; row < 2 * TapsZ; ++row) {
                std::memcpy(pairs[row] + 2 * i, cell + row % 2 * stride_y + row / 2 * stride_z, 2 * sizeof(In));
            }
        }
        for_edge_samples(run, [&](int i) {
            Index x[2], y[2], z[TapsZ];
            this->template fold<0>(job, run, i, x);
            this->template fold<1>(job, run, i, y);
            this->template fold<2>(job, run, i, z);
            for (int row = 0; row < 2 * TapsZ; ++row) {
                for (int t = 0; t < 2; ++t) pairs[row][2 * i + t] = source[x[t] + y[row % 2] + z[row / 2]];
            }
        });
        for (auto& row : pairs) std::memset(row + 2 * run.count, 0, 2 * sizeof(In) * (-run.count & 7));
    }
};

// Unlike a weighted sum, this form leaves a flat region exactly flat.
template <class Real> INLINE Real between(Real a, Real b, Real t) { return a + t * (b - a); }

template <class In, class Real, int TapsZ> void blend_linear(const Job& job, const Run& run) {
    const Corners<In, Real, TapsZ> cell(job, run);
    alignas(32) Real values[max_run];
    for (int i = 0, end = rounded_up(run.count); i < end; ++i) {
        const auto line = [&](int row) {
            return between(Real(cell.pairs[row][2 * i]), Real(cell.pairs[row][2 * i + 1]), cell.fraction[0][i]);
        };
        const auto plane = [&](int z) { return between(line(2 * z), line(2 * z + 1), cell.fraction[1][i]); };
        if constexpr (TapsZ == 1) values[i] = plane(0);
        else values[i] = between(plane(0), plane(1), cell.fraction[2][i]);
    }
    store(job, run, values);
}

// Scores within `margin` tie. The nearest voxel's label wins a tie that it is in; otherwise the lowest does.
template <class Bits> Bits elect(const Bits (&labels)[8], const double (&t)[3], double margin) {
    double weights[8];
    for (int c = 0; c < 8; ++c) {
        weights[c] = (c & 1 ? t[0] : 1 - t[0]) * (c & 2 ? t[1] : 1 - t[1]) * (c & 4 ? t[2] : 1 - t[2]);
    }
    const auto score = [&](Bits label) {
        double sum = 0;
        for (int c = 0; c < 8; ++c) sum += weights[c] * double(labels[c] == label);
        return sum;
    };
    const double half = 0.5 - margin;
    const Bits nearest = labels[(t[0] >= half) + 2 * (t[1] >= half) + 4 * (t[2] >= half)];
    const double nearest_score = score(nearest);
    if (nearest_score >= 0.5) return nearest;
    double scores[8], best = 0;
    for (int c = 0; c < 8; ++c) best = greater(best, scores[c] = score(labels[c]));
    if (nearest_score >= best - margin) return nearest;
    Bits winner = Bits(~Bits(0));
    for (int c = 0; c < 8; ++c) winner = scores[c] >= best - margin ? lesser(winner, labels[c]) : winner;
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
    for (int i = 0, end = run.count; i < end; ++i) {
        if (!differences[i]) continue;
        Bits labels[8];
        for (int c = 0; c < 8; ++c) labels[c] = cell.pairs[c / 2][2 * i + c % 2];
        target[i] = elect(labels, {cell.fraction[0][i], cell.fraction[1][i], cell.fraction[2][i]}, job.tie_margin);
    }
}

}  // namespace
