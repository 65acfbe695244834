// Turns voxels into B-spline coefficients: a causal and an anticausal pass per pole along each axis.
//
// A spline passes through the voxels only if its coefficients undo the blur of sampling the B-spline at whole
// numbers. That inverse filter factors into one pair of first-order recursions for each pole z, |z| < 1. The causal
// one starts from the sum of the mirrored samples before the edge, cut off where z^k is negligible; the anticausal
// one starts from a closed form.
//
// M. Unser, "Splines: a perfect fit for signal and image processing", IEEE Signal Processing Magazine 16(6), 1999.
#pragma once

#include "edges.h"
#include "simd.h"

namespace {

constexpr int max_lines = 512;  // filtered side by side, so that the recursion vectorises across them

// Well below the type's own round-off.
template <class Real> constexpr double negligible_power = sizeof(Real) == 4 ? 1e-9 : 1e-18;

struct Poles {
    int count;
    double at[2];
};

Poles poles_of(int degree) {
    const auto root = [](double x) { return __builtin_sqrt(x); };
    switch (degree) {
        case 2: return {1, {root(8) - 3}};
        case 3: return {1, {root(3) - 2}};
        case 4: return {2, {root(664 - root(438976)) + root(304) - 19, root(664 + root(438976)) - root(304) - 19}};
        case 5:
            return {2,
                    {root(67.5 - root(4436.25)) + root(26.25) - 6.5, root(67.5 + root(4436.25)) - root(26.25) - 6.5}};
        default: unsupported("spline degree");
    }
}

// The sample k places before the first.
INLINE Index preceding(Index k, Index n, bool half_sample) { return half_sample ? reflected(-k, n) : mirrored(k, n); }

// Filters `lines` adjacent lines, each of n samples that lie `stride` apart.
template <class Real> void filter_lines(Real* data, Index n, Index stride, int lines, const Prefilter& job) {
    if (n < 2) return;
    const FlushSubnormals flush(sizeof(Real) == 4);
    const Poles poles = poles_of(job.degree);
    for (int p = 0; p < poles.count; ++p) {
        const double pole = poles.at[p];
        const Real z = Real(pole);
        const Real gain = Real((1 - pole) * (1 - 1 / pole));
        Real state[max_lines];

        for (int j = 0; j < lines; ++j) state[j] = data[j];
        double power = pole;
        for (Index k = 1; __builtin_fabs(power) > negligible_power<Real>; ++k, power *= pole) {
            const Real* earlier = data + preceding(k, n, job.half_sample) * stride;
            for (int j = 0; j < lines; ++j) state[j] += Real(power) * earlier[j];
        }
        for (int j = 0; j < lines; ++j) data[j] = state[j] *= gain;
        for (Real* row = data + stride; row != data + n * stride; row += stride) {
            for (int j = 0; j < lines; ++j) row[j] = state[j] = fused(z, state[j], gain * row[j]);
        }

        Real* row = data + (n - 1) * stride;
        const Real* before_last = job.half_sample ? row : row - stride;
        for (int j = 0; j < lines; ++j) state[j] = Real(pole / (pole * pole - 1)) * (row[j] + z * before_last[j]);
        for (int j = 0; j < lines; ++j) row[j] = state[j];
        while (row != data) {
            row -= stride;
            for (int j = 0; j < lines; ++j) row[j] = state[j] = z * (state[j] - row[j]);
        }
    }
}

// Copies from(i, j) to to(j, i), in squares of 16-byte vectors. Both are contiguous in their second index.
template <class Real, class From, class To> INLINE void transpose(Index rows, Index columns, From from, To to) {
    constexpr int side = 16 / sizeof(Real);
    const Index whole_rows = rows / side * side;
    const Index whole_columns = columns / side * side;
    for (Index i = 0; i < whole_rows; i += side) {
        for (Index j = 0; j < whole_columns; j += side) {
            Vector<Real, side> square[side];
            for (int k = 0; k < side; ++k) std::memcpy(&square[k], from(i + k, j), 16);
            transpose_square(square);
            for (int k = 0; k < side; ++k) std::memcpy(to(j + k, i), &square[k], 16);
        }
    }
    for (Index i = 0; i < rows; ++i) {
        for (Index j = i < whole_rows ? whole_columns : 0; j < columns; ++j) *to(j, i) = *from(i, j);
    }
}

constexpr int row_group = 32;

// Along x the lines are transposed into a buffer first. This pass also converts the voxels.
template <class In, class Real> void filter_x(const Prefilter& job, Index first_row, Index end_row) {
    const Index* shape = job.source.shape;
    const Index length = shape[0];
    Real* __restrict buffer = new Real[length * row_group];
    for (; first_row < end_row; first_row += row_group) {
        const int lines = int(lesser<Index>(row_group, end_row - first_row));
        Real* targets[row_group];
        for (int j = 0; j < lines; ++j) {
            const Index row = first_row + j;
            const In* __restrict source = row_of<In>(job.source, row % shape[1], row / shape[1]);
            Real* __restrict target = targets[j] = row_of<Real>(job.target, row % shape[1], row / shape[1]);
            for (Index x = 0; x < length; ++x) target[x] = Real(source[x]);
        }
        const auto in_row = [&](Index j, Index x) { return targets[j] + x; };
        const auto in_buffer = [=](Index x, Index j) { return buffer + x * row_group + j; };
        transpose<Real>(lines, length, in_row, in_buffer);
        filter_lines(buffer, length, row_group, lines, job);
        transpose<Real>(length, lines, in_buffer, in_row);
    }
    delete[] buffer;
}

template <class Real> void prefilter_as(const Prefilter& job) {
    const Volume& volume = job.target;
    const Index* shape = volume.shape;
    const Index strips = blocks(shape[0], max_lines);
    const Index work = voxels(volume);
    const auto along_x = with_type(job.source.type, [](auto zero) { return &filter_x<decltype(zero), Real>; });
    const auto across_rows = [&](int axis, Index task) {
        const Index x = task % strips * max_lines;
        Real* first = static_cast<Real*>(volume.data) + task / strips * volume.stride[3 - axis] + x;
        filter_lines(first, shape[axis], volume.stride[axis], int(lesser<Index>(max_lines, shape[0] - x)), job);
    };
    if (shape[2] >= 4 * job.threads && shape[1] >= row_group) {  // a slice at a time, while it is in the cache
        parallel_for(shape[2], job.threads, work, [&](Index z) {
            along_x(job, z * shape[1], (z + 1) * shape[1]);
            for (Index strip = 0; strip < strips; ++strip) across_rows(1, z * strips + strip);
        });
    } else {
        const Index rows = shape[1] * shape[2];
        parallel_for(blocks(rows, row_group), job.threads, work,
                     [&](Index n) { along_x(job, n * row_group, lesser((n + 1) * row_group, rows)); });
        parallel_for(strips * shape[2], job.threads, work, [&](Index task) { across_rows(1, task); });
    }
    if (!job.planar) parallel_for(strips * shape[1], job.threads, work, [&](Index task) { across_rows(2, task); });
}

void prefilter(const Prefilter& job) {
    poles_of(job.degree);  // refuses a bad degree before any buffer is held
    if (job.target.type == Type::f32) return prefilter_as<float>(job);
    if (job.target.type == Type::f64) return prefilter_as<double>(job);
    unsupported("coefficient type");
}

}  // namespace
