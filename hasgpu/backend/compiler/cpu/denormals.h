// While one lives, the processor takes denormals as zero, as operands and as results.
// Products of values near theta are denormal, which would cost some processors a hundred cycles each.
struct NoDenormals {
#if defined(__SSE2__)
  unsigned before = __builtin_ia32_stmxcsr();
  NoDenormals() { __builtin_ia32_ldmxcsr(before | 0x8040); }  // FTZ and DAZ
  ~NoDenormals() { __builtin_ia32_ldmxcsr(before); }
#elif defined(__aarch64__)
  unsigned long long before;
  NoDenormals() {
    __asm__ volatile("mrs %0, fpcr" : "=r"(before));
    __asm__ volatile("msr fpcr, %0" : : "r"(before | 1ULL << 24) : "memory");  // FZ
  }
  ~NoDenormals() { __asm__ volatile("msr fpcr, %0" : : "r"(before) : "memory"); }
#endif
};
