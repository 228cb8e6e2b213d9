// What the threads of one series do together. Every generated kernel starts with this file, after
// a definition of THREADS. All the threads make every call, and all get the same sums to the bit,
// so a branch or a loop on a sum never divides them.

constexpr int WARPS = THREADS / 32;
constexpr unsigned EVERY_LANE = 0xffffffffu;

__device__ inline void barrier() {
  if (WARPS == 1) __syncwarp(); else __syncthreads();
}

template <class To, class From> __device__ inline To bit_cast(From value) {
  To result;
  memcpy(&result, &value, sizeof(To));
  return result;
}

// As in XLA, these pass a NaN on.
template <class V> __device__ inline V greater(V a, V b) { return (a > b) | (a != a) ? a : b; }
template <class V> __device__ inline V lesser(V a, V b) { return (a < b) | (a != a) ? a : b; }

// A plain sum could be contracted with a product into an FMA, which rounds differently in each lane.
struct Add {
  __device__ static float join(float a, float b) { return __fadd_rn(a, b); }
  __device__ static double join(double a, double b) { return __dadd_rn(a, b); }
  template <class V> __device__ static V join(V a, V b) { return a + b; }
};
struct Max { template <class V> __device__ static V join(V a, V b) { return greater(a, b); } };
struct Min { template <class V> __device__ static V join(V a, V b) { return lesser(a, b); } };

// Reduce N values over all the threads at once, so that their waits overlap.
// `shared` has room for N * WARPS values.
template <class Join, class V, int N> __device__ inline void all_reduce(V (&values)[N], V *shared) {
#pragma unroll
  for (int distance = 16; distance; distance /= 2) {
    V others[N];
#pragma unroll
    for (int i = 0; i < N; i++) others[i] = __shfl_xor_sync(EVERY_LANE, values[i], distance);
#pragma unroll
    for (int i = 0; i < N; i++) values[i] = Join::join(values[i], others[i]);
  }
  if (WARPS == 1) return;
  barrier();
  if (threadIdx.x % 32 == 0) {
#pragma unroll
    for (int i = 0; i < N; i++) shared[i * WARPS + threadIdx.x / 32] = values[i];
  }
  barrier();
#pragma unroll
  for (int i = 0; i < N; i++) {
    values[i] = shared[i * WARPS];
#pragma unroll
    for (int warp = 1; warp < WARPS; warp++) values[i] = Join::join(values[i], shared[i * WARPS + warp]);
  }
}

// The running sum along the slots, of which values[i] is slot i * THREADS + threadIdx.x.
// `shared` has room for N * WARPS values.
template <class V, int N> __device__ inline void running_sum(V (&values)[N], V *shared) {
  const int lane = threadIdx.x % 32, own_warp = threadIdx.x / 32;
#pragma unroll
  for (int distance = 1; distance < 32; distance *= 2) {
#pragma unroll
    for (int i = 0; i < N; i++) {
      const V earlier = __shfl_up_sync(EVERY_LANE, values[i], distance);
      if (lane >= distance) values[i] += earlier;
    }
  }
  barrier();
  if (lane == 31) {
#pragma unroll
    for (int i = 0; i < N; i++) shared[i * WARPS + own_warp] = values[i];
  }
  barrier();
  V before = 0;
#pragma unroll
  for (int i = 0; i < N; i++) {
#pragma unroll
    for (int warp = 0; warp < WARPS; warp++) {
      if (warp == own_warp) values[i] += before;
      before += shared[i * WARPS + warp];
    }
  }
}

// CUDA has none. This is the asymptotic series at x + 10, with the reflection formula below 1/2.
template <class V> __device__ V digamma(V x) {
  const V pi = 3.141592653589793;
  V result = 0;
  if (x < V(0.5)) {
    if (x == floor(x)) return (x - x) / (x - x);
    result = -pi / tan(pi * (x - floor(x + V(0.5))));
    x = 1 - x;
  }
  for (int i = 0; i < 10; i += 2) result -= (2 + 1 / (x + i)) / (x + i + 1);
  x += 10;
  const V s = 1 / (x * x);
  const V tail = V(1. / 240) - s * (V(1. / 132) - s * V(691. / 32760));
  return result + log(x) - V(0.5) / x - s * (V(1. / 12) - s * (V(1. / 120) - s * (V(1. / 252) - s * tail)));
}
