// B-splines on an aligned grid, without a volume of coefficients. Filtering along z commutes with resampling in the
// plane, so each slice is filtered and resampled while it is in the cache, and z comes last.
#pragma once

#include "aligned.h"
#include "prefilter.h"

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

}  // namespace
