// A dense field's or a control grid's three components, at a run of indices.
#pragma once

#include "support.h"

namespace {

constexpr int max_run = 256;  // samples handled at once; their buffers stay in the L1 cache

struct Points {
    alignas(32) double of[3][max_run + 8];  // a run may start anywhere, and is read in whole vectors
};

INLINE double dot(const double* row, double x, double y, double z) {
    return fused(row[2], z, fused(row[1], y, row[0] * x));
}
INLINE double affine(const double* row, double x, double y, double z) {
    return fused(row[2], z, fused(row[1], y, fused(row[0], x, row[3])));
}

// Into the indices that have all their taps. NaN goes to the first.
INLINE double within(const Deformation& field, int axis, double t) {
    const double margin = field.order == 3;
    return lesser(greater(margin, t), double(field.shape[axis] - 1) - margin);
}

// The nodes around an index along one axis, with their weights and those weights' derivatives.
template <int Taps> struct Nodes {
    int first;
    double weight[Taps];
    double change[Taps];

    INLINE Nodes(const Deformation& field, int axis, double at) {
        const int cell = greater(0, lesser(int(at), int(field.shape[axis]) - 1 - Taps / 2));
        const double t = at - double(cell);
        const double s = 1 - t;
        first = cell + 1 - Taps / 2;
        if constexpr (Taps == 2) {
            weight[0] = s;
            weight[1] = t;
            change[0] = -1;
            change[1] = 1;
        } else {
            weight[0] = s * s * s * (1.0 / 6);
            weight[1] = 2.0 / 3 - t * t * (1 - t / 2);
            weight[2] = 2.0 / 3 - s * s * (1 - s / 2);
            weight[3] = t * t * t * (1.0 / 6);
            change[0] = -s * s / 2;
            change[1] = t * (1.5 * t - 2);
            change[2] = s * (2 - 1.5 * s);
            change[3] = t * t / 2;
        }
    }
};

// From one node to the next. A single slice is its own neighbour.
INLINE Index step_along(const Deformation& field, int axis) { return field.shape[axis] > 1 ? field.stride[axis] : 0; }

template <int Taps> INLINE double weighted_sum(const double* values, const double (&weights)[Taps]) {
    double sum = values[0] * weights[0];
    for (int i = 1; i < Taps; ++i) sum = fused(values[i], weights[i], sum);
    return sum;
}

// The three components at an index, and with `Rates` their derivatives along each axis.
template <int Taps, bool Rates>
INLINE void blend_field(const Deformation& field, const double (&at)[3], double (&value)[3], double (*rate)[3]) {
    const Nodes<Taps> x(field, 0, at[0]);
    const Nodes<Taps> y(field, 1, at[1]);
    const Nodes<Taps> z(field, 2, at[2]);
    const Index step[3] = {step_along(field, 0), step_along(field, 1), step_along(field, 2)};
    const float* first = field.values + x.first * step[0] + y.first * step[1] + z.first * step[2];
    for (int component = 0; component < 3; ++component, first += field.stride[3]) {
        double sum[Taps] = {};
        double along_y[Taps] = {};
        double along_z[Taps] = {};
        for (int k = 0; k < Taps; ++k) {
            for (int j = 0; j < Taps; ++j) {
                const float* row = first + k * step[2] + j * step[1];
                for (int i = 0; i < Taps; ++i) {
                    const double stored = row[i * step[0]];
                    sum[i] = fused(y.weight[j] * z.weight[k], stored, sum[i]);
                    if constexpr (Rates) {
                        along_y[i] = fused(y.change[j] * z.weight[k], stored, along_y[i]);
                        along_z[i] = fused(y.weight[j] * z.change[k], stored, along_z[i]);
                    }
                }
            }
        }
        value[component] = weighted_sum(sum, x.weight);
        if constexpr (Rates) {
            rate[component][0] = weighted_sum(sum, x.change);
            rate[component][1] = weighted_sum(along_y, x.weight);
            rate[component][2] = weighted_sum(along_z, x.weight);
        }
    }
}

// Most fields are parallel to the output's grid, so that a run keeps its y and z. Each column of nodes is then
// blended once for all the samples that share it, to the same bits as in blend_field. False for any other run.
template <int Taps>
INLINE bool blend_along_row(const Deformation& field, const Points& index, int count, Points& values) {
    if (count < 2) return false;
    const double* xs = index.of[0];
    const double least = lesser(xs[0], xs[count - 1]);
    const double most = greater(xs[0], xs[count - 1]);
    if (most - least > count) return false;
    Index strays = 0;
    for (int i = 0; i < count; ++i) {
        const bool keeps_row = (index.of[1][i] == index.of[1][0]) & (index.of[2][i] == index.of[2][0]);
        strays += !(keeps_row & (xs[i] >= least) & (xs[i] <= most));
    }
    if (strays) return false;

    const int first = Nodes<Taps>(field, 0, least).first;
    const int width = Nodes<Taps>(field, 0, most).first + Taps - first;
    const Nodes<Taps> y(field, 1, index.of[1][0]);
    const Nodes<Taps> z(field, 2, index.of[2][0]);
    const Index step[3] = {step_along(field, 0), step_along(field, 1), step_along(field, 2)};
    const float* corner = field.values + first * step[0] + y.first * step[1] + z.first * step[2];
    Points columns;
    for (int component = 0; component < 3; ++component, corner += field.stride[3]) {
        for (int i = 0; i < width; ++i) {
            double sum = 0;
            for (int k = 0; k < Taps; ++k) {
                for (int j = 0; j < Taps; ++j) {
                    const double stored = corner[i * step[0] + j * step[1] + k * step[2]];
                    sum = fused(y.weight[j] * z.weight[k], stored, sum);
                }
            }
            columns.of[component][i] = sum;
        }
    }
    for (int i = 0; i < count; ++i) {
        const Nodes<Taps> x(field, 0, xs[i]);
        for (int component = 0; component < 3; ++component)
            values.of[component][i] = weighted_sum(columns.of[component] + (x.first - first), x.weight);
    }
    return true;
}

// The first row of `past` is NaN for the samples that need no value.
template <int Taps>
SHARED void blend_run(const Deformation& field, const Points& index, const Points& past, int count, Points& values) {
    if (blend_along_row<Taps>(field, index, count, values)) return;
    for (int i = 0; i < count; ++i) {
        double value[3] = {};
        if (past.of[0][i] == past.of[0][i])
            blend_field<Taps, false>(field, {index.of[0][i], index.of[1][i], index.of[2][i]}, value, nullptr);
        for (int component = 0; component < 3; ++component) values.of[component][i] = value[component];
    }
}

SHARED void pick_each(const Deformation& field, const Points& index, int count, Points& values) {
    alignas(32) Index offset[max_run];
    const double stride[3] = {double(field.stride[0]), double(field.stride[1]), double(field.stride[2])};
    for (int i = 0; i < count; ++i) {
        const auto nearest = [&](int axis) { return round_down(index.of[axis][i] + 0.5); };
        offset[i] = to_index(dot(stride, nearest(0), nearest(1), nearest(2)));
    }
    for (int component = 0; component < 3; ++component) {
        const float* __restrict stored = field.values + component * field.stride[3];
        for (int i = 0; i < count; ++i) values.of[component][i] = stored[offset[i]];
    }
}

}  // namespace
