// The little of CUDA that the generated kernels use, on a CPU.
//
// Each thread of a block is a thread in user space. It runs until it must wait: at a shuffle for
// its warp, and at a barrier for the block. So threads are as far out of step as CUDA allows, and
// a missing barrier reads stale memory every time. Odd blocks run their threads in reverse.
#undef _FORTIFY_SOURCE
#include <fenv.h>
#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#define __device__
#define __global__
#define __launch_bounds__(...)
#define __shared__ static

struct Index { unsigned x; };
static Index threadIdx, blockIdx;

namespace host {
constexpr int MOST = 1024, STACK = 1 << 20;
static jmp_buf places[MOST], launcher;
static int count, turn, shuffles[MOST];
static unsigned long long board[2][MOST];
static void (*body)(void **);
static void **arguments;

static void resume(int next) {
  turn = next;
  threadIdx.x = blockIdx.x % 2 ? count - 1 - turn : turn;
  _longjmp(places[turn], 1);
}

// Let the others in this thread's group catch up.
static void wait(int group) {
  if (!_setjmp(places[turn])) resume(turn - turn % group + (turn + 1) % group);
}

static void thread() {
  if (!_setjmp(places[turn])) _longjmp(launcher, 1);
  body(arguments);
  if (turn + 1 < count) resume(turn + 1);
  _longjmp(launcher, 1);
}

// CUDA keeps subnormal numbers, as the default environment does. XLA's threads on a CPU flush them to 0.
static void set_arithmetic(bool flush) {
  fesetenv(FE_DFL_ENV);
#ifdef __x86_64__
  if (flush) __builtin_ia32_ldmxcsr(__builtin_ia32_stmxcsr() | 0x8040);
#else
  if (flush) asm volatile("msr fpcr, %0" : : "r"(1ull << 24));
#endif
}

static void launch(void (*kernel)(void **), void **pointers, int blocks, int threads, bool flush) {
  fenv_t before;
  fegetenv(&before);
  set_arithmetic(flush);
  char *stacks = (char *)malloc((size_t)threads * STACK);
  body = kernel, arguments = pointers, count = threads;
  for (blockIdx.x = 0; blockIdx.x < (unsigned)blocks; blockIdx.x++) {
    for (turn = 0; turn < count; turn++) {
      ucontext_t context;
      getcontext(&context);
      context.uc_stack.ss_sp = stacks + (size_t)turn * STACK, context.uc_stack.ss_size = STACK;
      makecontext(&context, thread, 0);
      shuffles[turn] = 0;
      if (!_setjmp(launcher)) setcontext(&context);
    }
    if (!_setjmp(launcher)) resume(0);
  }
  free(stacks);
  fesetenv(&before);
}

// With the options that we give NVRTC, a quotient or a root in float32 is off by up to 2 units in the last place.
static double cut_to_float(double value) {
  unsigned long long bits;
  memcpy(&bits, &value, 8);
  bits &= ~0ull << 29;
  memcpy(&value, &bits, 8);
  return value;
}
static float divide(float a, float b) { return a * cut_to_float(1 / (double)b); }
static float root(float a) { return cut_to_float(sqrt((double)a)); }

template <class V> V shuffle(V value, unsigned from) {
  unsigned long long *row = board[shuffles[turn]++ % 2];
  memcpy(row + threadIdx.x, &value, sizeof(V));
  wait(32);
  memcpy(&value, row + from, sizeof(V));
  return value;
}
}  // namespace host

static void __syncwarp() { host::wait(32); }
static void __syncthreads() { host::wait(host::count); }
template <class V> V __shfl_xor_sync(unsigned, V value, int bits) { return host::shuffle(value, threadIdx.x ^ bits); }
template <class V> V __shfl_up_sync(unsigned, V value, unsigned distance) {
  return host::shuffle(value, threadIdx.x % 32 < distance ? threadIdx.x : threadIdx.x - distance);
}
template <class V> void atomicAdd(V *place, V value) { *place += value; }
template <class V> V rsqrt(V value) { return 1 / sqrt(value); }
template <class V> V sinpi(V value) { return sin(M_PI * value); }
template <class V> V cospi(V value) { return cos(M_PI * value); }
static float __fadd_rn(float a, float b) { return a + b; }
static double __dadd_rn(double a, double b) { return a + b; }
