"""Arrays in, arrays out.

What to sample:  `kernels`; `lattice` for a matrix, and `routes` for a warp; `windows`, what a block needs.
How:             `sampler`, which does all that the engines share, with `values`; `uneven` slices; a warp's `positions`.
The engines:     `engine` is their interface. `scipy_engine` defines the answers, and `native_engine` drives `cpp/`.
Beside space:    `tensors`, as channels that may be blended; `temporal`, along time.
"""
