// Asks an x86-64 processor what it can run.
//
// __builtin_cpu_supports would do, but it needs a run-time library that clang-cl does not link.
#pragma once

#if defined(__x86_64__)

struct Registers {
    unsigned eax, ebx, ecx, edx;
};

inline Registers cpuid_leaf(unsigned leaf) {
    Registers r;
    __asm__("cpuid" : "=a"(r.eax), "=b"(r.ebx), "=c"(r.ecx), "=d"(r.edx) : "a"(leaf), "c"(0));
    return r;
}

// A bit for each set of registers that the system saves when it switches threads.
inline unsigned saved_registers() {
    unsigned low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return low;
}

inline bool processor_runs_avx2_and_fma() {
    constexpr unsigned fma_xgetbv_avx = 1u << 12 | 1u << 27 | 1u << 28;
    constexpr unsigned xmm_ymm = 1u << 1 | 1u << 2;
    constexpr unsigned avx2 = 1u << 5;
    if ((cpuid_leaf(1).ecx & fma_xgetbv_avx) != fma_xgetbv_avx) return false;
    if ((saved_registers() & xmm_ymm) != xmm_ymm) return false;
    return cpuid_leaf(0).eax >= 7 && (cpuid_leaf(7).ebx & avx2) != 0;
}

#endif
