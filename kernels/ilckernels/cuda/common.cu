// Goes in front of every kernel.
//
// A thread computes one grid point. Arrays are (rows, points), so neighbouring threads touch
// neighbouring memory. No kernel uses shared memory or synchronises.

#ifdef __CUDACC_RTC__
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#else
#define UNROLL
#define ROLLED
#endif
#define DEVICE __device__ __forceinline__
#define INFINITE __longlong_as_double(0x7ff0000000000000LL)
#define NOT_A_NUMBER __longlong_as_double(0x7ff8000000000000LL)

typedef long long Index;

struct __align__(16) Complex {
    double re, im;
    DEVICE Complex(double real = 0, double imag = 0) : re(real), im(imag) {}
};

DEVICE Complex operator+(Complex a, Complex b) { return Complex(a.re + b.re, a.im + b.im); }
DEVICE Complex operator-(Complex a, Complex b) { return Complex(a.re - b.re, a.im - b.im); }
DEVICE Complex operator*(Complex a, double b) { return Complex(a.re * b, a.im * b); }
DEVICE Complex operator*(Complex a, Complex b) {
    return Complex(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re);
}
DEVICE Complex conjugate(Complex a) { return Complex(a.re, -a.im); }
DEVICE double abs2(Complex a) { return a.re * a.re + a.im * a.im; }

// x = mantissa 2^exponent, read from the bits as on the CPU.
DEVICE double mantissa_of(double x) {
    return __longlong_as_double((__double_as_longlong(x) & ((1LL << 52) - 1)) | (1023LL << 52));
}
DEVICE double exponent_of(double x) { return ((__double_as_longlong(x) >> 52) & 4095) - 1023; }
DEVICE double power_of_two(double k) { return __longlong_as_double((long long)(k + 1023) << 52); }

DEVICE Index thread_index() { return (Index)blockIdx.x * blockDim.x + threadIdx.x; }

// One thread's column of a (rows, points) array. An array with one column serves all threads.
template <typename T> struct Column {
    T* start;
    Index stride;
    DEVICE Column(T* array, Index points, Index point)
        : start(array + (points > 1 ? point : 0)), stride(points) {}
    DEVICE T& operator[](Index row) const { return start[row * stride]; }
};
