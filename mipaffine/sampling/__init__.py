"""Arrays in, arrays out: kernels, borders and the two engines."""
