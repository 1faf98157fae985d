// Makes a kernel's CUDA source run on the CPU. Each thread of a block is a fiber, which runs from one barrier to the
// next while the others stand still. The order in which they take their turns must not change any result.
#undef _FORTIFY_SOURCE  // it would refuse a jump to another stack
#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include "denormals.h"

#define __device__
#define __global__
#define __forceinline__ inline
#define __noinline__ __attribute__((noinline))
#define __launch_bounds__(...)
#define __shared__
#define __align__(bytes)

static struct { unsigned x; } threadIdx, blockIdx, blockDim;

namespace host {

constexpr int MOST = 1024, STACK_BYTES = 1 << 18;
static jmp_buf scheduler, fibers[MOST];
static bool has_ended[MOST];
static void (*work)();

static void yield() {
  if (!_setjmp(fibers[threadIdx.x])) _longjmp(scheduler, 1);
}

static void fiber() {
  for (;;) {
    yield();
    work();
    has_ended[threadIdx.x] = true;
  }
}

__attribute__((noinline)) static void start(unsigned thread) {
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {malloc(STACK_BYTES), 0, STACK_BYTES};
  makecontext(&context, fiber, 0);
  threadIdx.x = thread;
  if (!_setjmp(scheduler)) setcontext(&context);
}

__attribute__((noinline)) static void resume(unsigned thread) {
  threadIdx.x = thread;
  if (!_setjmp(scheduler)) _longjmp(fibers[thread], 1);
}

// Order 0 is first to last, 1 is last to first, and any other seeds a new shuffle for each barrier.
// Returns false if some threads wait at a barrier that others never reach.
static bool run_block(unsigned long long order) {
  static unsigned started = 0;
  const unsigned threads = blockDim.x;
  unsigned turns[MOST], ended = 0;
  while (started < threads) start(started++);
  for (unsigned i = 0; i < threads; i++) turns[i] = order == 1 ? threads - 1 - i : i, has_ended[i] = false;
  for (unsigned long long random = order; !ended;) {
    for (unsigned i = threads - 1; order > 1 && i; i--) {
      random = random * 6364136223846793005ULL + 1442695040888963407ULL;
      const unsigned other = (random >> 33) % (i + 1), own = turns[i];
      turns[i] = turns[other], turns[other] = own;
    }
    for (unsigned i = 0; i < threads; i++) resume(turns[i]), ended += has_ended[turns[i]];
  }
  return ended == threads;
}

}  // namespace host

static void __syncthreads() { host::yield(); }

#include "kernel.cu"

constexpr int MOST_SHARED_BYTES = 1 << 18, GUARD_BYTES = 1 << 12;
alignas(16) char shared_pages[MOST_SHARED_BYTES + GUARD_BYTES];

extern "C" long long parameter_bytes() { return sizeof(Launch); }
extern "C" long long tensors() { return TENSORS; }
extern "C" long long fixed_bytes() { return sizeof block + sizeof fixed; }
extern "C" long long most_threads() { return MOST_THREADS; }

// Returns what went wrong, if anything did.
extern "C" const char *launch(const Launch *parameter, unsigned blocks, unsigned threads, unsigned shared_bytes,
                              unsigned long long order) {
  static Launch copy;
  NoDenormals as_with_ftz;
  copy = *parameter, blockDim.x = threads;
  host::work = [] { run(copy); };
  for (unsigned i = 0; i < blocks; i++) {
    blockIdx.x = order % 2 ? blocks - 1 - i : i;
    memset(&block, 0xFF, sizeof block);  // shared memory starts with no known value
    memset(&fixed, 0xFF, sizeof fixed);
    memset(shared_pages, 0xFF, shared_bytes + GUARD_BYTES);
    if (!host::run_block(order)) return "some threads miss a barrier";
    for (unsigned byte = shared_bytes; byte < shared_bytes + GUARD_BYTES; byte++) {
      if (shared_pages[byte] != char(0xFF)) return "the kernel wrote outside its shared memory";
    }
  }
  return nullptr;
}
