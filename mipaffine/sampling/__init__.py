"""Arrays in, arrays out.

What to sample:  `kernels`; `lattice` for a matrix, and `routes` for a warp; `windows`, what a block needs;
                 `area`, what a voxel's box holds; `per_axis`, the passes of several kernels.
How:             `sampler`, which does all that the engines share, with `values`; `uneven` slices; a warp's `positions`.
The engines:     `engine` is their interface. `scipy_engine` defines the answers, and `native_engine` drives `cpp/`.
                 `scipy_area` belongs to the first, and `tables` to the second.
Beside space:    `tensors`, as channels that may be blended; `temporal`, along time.
"""
