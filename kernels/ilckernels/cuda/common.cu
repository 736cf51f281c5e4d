// Goes in front of every kernel.
//
// A thread computes one grid point. Arrays are (rows, points), so neighbouring threads touch
// neighbouring memory. No kernel uses shared memory or synchronises.

#define DEVICE __device__ __forceinline__
#define INFINITE __longlong_as_double(0x7ff0000000000000LL)
#define NOT_A_NUMBER __longlong_as_double(0x7ff8000000000000LL)

typedef long long Index;

// x = mantissa 2^exponent, read from the bits as on the CPU.
DEVICE double mantissa_of(double x) {
    return __longlong_as_double((__double_as_longlong(x) & ((1LL << 52) - 1)) | (1023LL << 52));
}
DEVICE double exponent_of(double x) { return ((__double_as_longlong(x) >> 52) & 4095) - 1023; }
DEVICE double power_of_two(double k) { return __longlong_as_double((long long)(k + 1023) << 52); }

DEVICE Index thread_index() { return (Index)blockIdx.x * blockDim.x + threadIdx.x; }
