/* What differs between systems and processors. It comes first in every library. */

/* Sizes, offsets and strides have 64 bits everywhere, as Python lays them out. C's own long has only
   32 on Windows. */
typedef long long i64;

/* This marks whatever Python looks up by name. */
#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

/* W is the number of doubles in a vector. GCC for Windows aligns the stack to 16 bytes only, and yet
   spills wider vectors to it with instructions that need more (its bug 54412). So it gets no AVX. */
#if defined(_WIN32) && defined(__AVX__) && !defined(__clang__)
#pragma GCC target("no-avx")
#define W 2
#elif defined(__AVX512F__)
#define W 8
#elif defined(__AVX2__) && defined(__FMA__)
#define W 4
#else
#define W 2
#endif
