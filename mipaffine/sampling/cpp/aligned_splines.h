// B-splines on an aligned grid, without a volume of coefficients. Filtering along z commutes with resampling in the
// plane, so each slice is filtered and resampled while it is in the cache, and z comes last.
#pragma once

#include "aligned.h"
#include "prefilter.h"
#include "range.h"

namespace {

// `planes` has the tables' counts along x and y, and the source's slices.
template <class Real> void filter_and_blend(const Job& job, const Tables& axes, const Volume& planes, int degree) {
    const AxisTable& x = axes[0];
    const AxisTable& z = axes[2];
    const Index* shape = job.source.shape;
    const Index parts = lesser<Index>(shape[2], 8 * job.threads);
    const PlaneBlender<Real> plane(planes.type, axes);
    const Prefilter filter{job.source, planes, degree, true, false, 1};

    parallel_for(parts, job.threads, voxels(job.source), [&](Index part) {
        const FlushSubnormals flush(job.single);
        const Index pitch = shape[0] | 8;  // keeps rows out of each other's cache sets
        const Buffer<Real> coefficients(pitch * shape[1]);
        const Buffer<Real> line(x.voxel_count);
        Prefilter slice = filter;
        slice.target = {coefficients.data, planes.type, {shape[0], shape[1], 1}, {1, pitch, 0}};
        slice.source.shape[2] = 1;
        for (Index k = shape[2] * part / parts; k < shape[2] * (part + 1) / parts; ++k) {
            slice.source.data =
                static_cast<char*>(job.source.data) + k * job.source.stride[2] * size_of(job.source.type);
            prefilter_as<Real>(slice);
            for (Index j = 0; j < axes[1].count; ++j)
                plane.blend(slice.target, j, 0, line.data, row_of<Real>(planes, j, k));
        }
    });
    parallel_for(axes[1].count, job.threads, voxels(planes), [&](Index j) {
        const FlushSubnormals flush(job.single);
        const Buffer<Real> line(x.count);
        for (Index i = 0; i < x.count; i += max_lines) {
            const int lines = int(lesser<Index>(max_lines, x.count - i));
            filter_lines(row_of<Real>(planes, j, 0) + i, shape[2], planes.stride[2], lines, filter);
        }
        for (Index k = 0; k < z.count; ++k) {
            const auto row_at = [&](int tap) { return row_of<Real>(planes, j, z.voxels[z.first[k] + tap]); };
            blend_rows<Real>(z, k, row_at, x.count, line.data);
            char* row = target_row(job, x.start, axes[1].start + j, z.start + k, size_of(job.target.type));
            store(job, row, x.count, line.data);
        }
    });
}

Index sample_aligned_spline(const Job& job, const Tables& axes, const Volume& planes, int degree) {
    poles_of(degree);  // refuses a bad degree before any buffer is held
    if (planes.type != (job.single ? Type::f32 : Type::f64)) unsupported("coefficient type");
    if (job.single && job.target.type != Type::f32) unsupported("target type for float32 arithmetic");
    const Index inside = fill_around(job, axes);
    if (inside) (job.single ? filter_and_blend<float> : filter_and_blend<double>)(job, axes, planes, degree);
    return inside;
}

template <class In, class Real> void pad_slice(const Volume& source, Index z, Index margin, const Volume& padded) {
    const Index width = source.shape[0];
    for (Index y = 0; y < padded.shape[1]; ++y) {
        const In* __restrict from = row_of<In>(source, clamped<Index>(y - margin, 0, source.shape[1] - 1), z);
        Real* __restrict to = row_of<Real>(padded, y, 0);
        for (Index x = 0; x < width; ++x) to[margin + x] = Real(from[x]);
        for (Index x = 0; x < margin; ++x) {
            to[x] = Real(from[0]);
            to[margin + width + x] = Real(from[width - 1]);
        }
    }
}

// Each slice on its own: its edge is repeated `margin` times, and its result is limited to its own range.
// The tables of x and y count in the padded slice, and that of z has one tap.
template <class Real> void resize_slices_as(const Job& job, const Tables& axes, int degree, Index margin) {
    const AxisTable& z = axes[2];
    const Type type = job.single ? Type::f32 : Type::f64;
    const Index width = job.source.shape[0] + 2 * margin;
    const Index height = job.source.shape[1] + 2 * margin;
    const Index pitch = width | 8;
    const Index parts = lesser<Index>(z.count, 2 * job.threads);
    const int item_size = size_of(job.target.type);
    const PlaneBlender<Real> plane(type, axes);
    const auto pad = with_type(job.source.type, [](auto zero) { return &pad_slice<decltype(zero), Real>; });

    parallel_for(parts, job.threads, voxels(job.source), [&](Index part) {
        const FlushSubnormals flush(job.single);
        const Buffer<Real> room(2 * pitch * height);
        const Buffer<Real> line(axes[0].voxel_count);
        const Buffer<Real> values(axes[0].count);
        const Volume padded{room.data, type, {width, height, 1}, {1, pitch, 0}};
        const Volume coefficients{room.data + pitch * height, type, {width, height, 1}, {1, pitch, 0}};
        const Index first = z.count * part / parts;
        for (Index k = first; k < z.count * (part + 1) / parts; ++k) {
            const Index slice = z.voxels[z.first[k]];
            if (k > first && slice == z.voxels[z.first[k - 1]]) {
                for (Index j = 0; j < axes[1].count; ++j)
                    std::memcpy(target_row(job, 0, j, k, item_size), target_row(job, 0, j, k - 1, item_size),
                                axes[0].count * item_size);
                continue;
            }
            pad(job.source, slice, margin, padded);
            const Range range = range_as<Real>(padded, 1);
            Job limited = job;
            limited.least = range.least;
            limited.most = range.most;
            prefilter_as<Real>({padded, coefficients, degree, true, false, 1});
            for (Index j = 0; j < axes[1].count; ++j) {
                plane.blend(coefficients, j, 0, line.data, values.data);
                store(limited, target_row(job, 0, j, k, item_size), axes[0].count, values.data);
            }
        }
    });
}

void resize_slices(const Job& job, const Tables& axes, int degree, Index margin) {
    poles_of(degree);  // refuses a bad degree before any buffer is held
    if (job.single && job.target.type != Type::f32) unsupported("target type for float32 arithmetic");
    (job.single ? resize_slices_as<float> : resize_slices_as<double>)(job, axes, degree, margin);
}

}  // namespace
