// Lets g++ build the CUDA kernels, and runs their threads one after another.
#include <cmath>
#include <cstring>
#include <string>
#include <type_traits>
#include <utility>

#define __device__
#define __global__
#define __forceinline__ inline
#define __restrict__
#define __align__(n) alignas(n)

static thread_local struct { unsigned x; } threadIdx, blockIdx, blockDim;

inline double __ldg(const double* address) { return *address; }

inline double __longlong_as_double(long long bits) {
    double value;
    std::memcpy(&value, &bits, sizeof value);
    return value;
}

inline long long __double_as_longlong(double value) {
    long long bits;
    std::memcpy(&bits, &value, sizeof bits);
    return bits;
}

// A parameter's type as NumPy spells it, with a star for a pointer.
template <typename T> std::string spelt() {
    using Bare = std::remove_cv_t<std::remove_pointer_t<T>>;
    const char* kind = std::is_integral_v<Bare> ? "i" : std::is_floating_point_v<Bare> ? "f" : "c";
    return kind + std::to_string(sizeof(Bare)) + (std::is_pointer_v<T> ? "* " : " ");
}

template <typename... A> const char* signature_of(void (*)(A...)) {
    static const std::string text = (std::string() + ... + spelt<A>());
    return text.c_str();
}

template <typename... A, std::size_t... I>
void call(void (*kernel)(A...), void** args, std::index_sequence<I...>) {
    kernel(*static_cast<A*>(args[I])...);
}

template <typename... A> void run(void (*kernel)(A...), unsigned blocks, unsigned threads, void** args) {
    blockDim.x = threads;
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
        for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x)
            call(kernel, args, std::index_sequence_for<A...>());
}

#define EXPORT(kernel)                                                       \
    extern "C" const char* host_signature() { return signature_of(kernel); } \
    extern "C" void host_launch(unsigned blocks, unsigned threads, void** args) { run(kernel, blocks, threads, args); }
