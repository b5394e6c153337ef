/* Loops are written in vectors of W doubles, so that their speed does not hang on an optimiser,
   which would also take most of the compiler's time. `v_f` is the function f in every lane. */

#define INLINE static inline __attribute__((always_inline))
#define BYTES(count) __attribute__((vector_size(8 * (count))))
typedef double V BYTES(W);
typedef double Unaligned BYTES(W) __attribute__((aligned(8)));
typedef long long Mask BYTES(W); /* all bits of a lane, or none */
typedef unsigned long long Bits BYTES(W);

#if W == 8
#define LANES(f, ...) f(0, __VA_ARGS__), f(1, __VA_ARGS__), f(2, __VA_ARGS__), f(3, __VA_ARGS__), \
                      f(4, __VA_ARGS__), f(5, __VA_ARGS__), f(6, __VA_ARGS__), f(7, __VA_ARGS__)
#elif W == 4
#define LANES(f, ...) f(0, __VA_ARGS__), f(1, __VA_ARGS__), f(2, __VA_ARGS__), f(3, __VA_ARGS__)
#else
#define LANES(f, ...) f(0, __VA_ARGS__), f(1, __VA_ARGS__)
#endif

#define ALL(x) ((x) - (V){0})
#define KEEP(mask, x) ((V)((mask) & (Mask)(x)))
#define CHOOSE(mask, x, y) choose(mask, ALL(x), ALL(y))
#define AT(p) (*(Unaligned *)(p))
INLINE V choose(Mask mask, V x, V y) { return (V)((Mask)y ^ (mask & ((Mask)x ^ (Mask)y))); }

/* Memory. In the last vector of a loop only the `live` lanes are touched. */

#define LANE(j, ...) j
#define STEP(j, p, stride) (p)[j * (stride)]
#define PUT(j, p, stride, x) (p)[j * (stride)] = x[j]
#define PICK(j, p, indices) (p)[(indices)[j]]
#define PICK_AT(j, p, x) (p)[(i64)x[j]]
#define ADD_AT(j, p, indices, x) (p)[(indices)[j]] += x[j]
#define FIRST(count) ((Mask){LANES(LANE)} < (count))

APART V load_lanes(const double *p, i64 stride, Mask live) {
  V x = {0};
  for (int j = 0; j < W && live[j]; j++) x[j] = p[j * stride];
  return x;
}

APART void store_lanes(double *p, i64 stride, V x, Mask live) {
  for (int j = 0; j < W && live[j]; j++) p[j * stride] = x[j];
}

#define IS_FULL __builtin_expect(left >= W, 1)
#define LOAD_STRIDED(p, stride) \
  (IS_FULL ? (V){LANES(STEP, p, stride)} : load_lanes(p, stride, live))
#define STORE_STRIDED(p, stride, x) \
  (IS_FULL ? (void)(LANES(PUT, p, stride, x)) : store_lanes(p, stride, x, live))
#if W == 8
#define TAIL(count) i64 left = count; Mask live = FIRST(left); \
                    unsigned char bits = left >= W ? 255 : left > 0 ? (1 << left) - 1 : 0
#define LOAD(p) __builtin_ia32_loadupd512_mask(p, (V){0}, bits)
#define STORE(p, x) __builtin_ia32_storeupd512_mask(p, x, bits)
#elif W == 4
#define TAIL(count) i64 left = count; Mask live = FIRST(left)
#define LOAD(p) __builtin_ia32_maskloadpd256((const V *)(p), live)
#define STORE(p, x) \
  (IS_FULL ? (void)(AT(p) = x) : __builtin_ia32_maskstorepd256((V *)(p), live, x))
#else
#define TAIL(count) i64 left = count; Mask live = FIRST(left)
#define LOAD(p) (IS_FULL ? AT(p) : load_lanes(p, 1, live))
#define STORE(p, x) (IS_FULL ? (void)(AT(p) = x) : store_lanes(p, 1, x, live))
#endif

/* From lanes to one number. */

INLINE double sum_of(V x) {
#if W == 8
  union { V whole; double BYTES(4) half[2]; } parts = {x};
  double BYTES(4) y = parts.half[0] + parts.half[1];
  return (y[0] + y[2]) + (y[1] + y[3]);
#elif W == 4
  return (x[0] + x[2]) + (x[1] + x[3]);
#else
  return x[0] + x[1];
#endif
}

APART double product_of(V x) {
  double result = 1;
  for (int j = 0; j < W; j++) result *= x[j];
  return result;
}

APART double max_of(V x) {
  double result = x[0];
  for (int j = 1; j < W; j++) result = x[j] > result ? x[j] : result;
  return result;
}

APART V each(double (*f)(double), V x) {
  for (int j = 0; j < W; j++) x[j] = f(x[j]);
  return x;
}

APART V each_pair(double (*f)(double, double), V x, V y) {
  for (int j = 0; j < W; j++) x[j] = f(x[j], y[j]);
  return x;
}

/* Single instructions. */

#define single(x) ((double)(float)(x))
typedef float Singles __attribute__((vector_size(4 * W)));
#define v_single(x) __builtin_convertvector(__builtin_convertvector(x, Singles), V)
#define v_fabs(x) ((V)((Bits)(x) & ~0ull >> 1))

#if W > 2
#define INSTRUCTION(name, text) \
  INLINE V v_##name(V x) { V y; __asm__(text " %1, %0" : "=v"(y) : "v"(x)); return y; }
#if W == 8
#define ROUND(name, mode) INSTRUCTION(name, "vrndscalepd $" #mode ",")
#else
#define ROUND(name, mode) INSTRUCTION(name, "vroundpd $" #mode ",")
#endif
INSTRUCTION(sqrt, "vsqrtpd") ROUND(rint, 8) ROUND(floor, 9) ROUND(ceil, 10) ROUND(trunc, 11)
INLINE V fused(V x, V y, V z) {
  __asm__("vfmadd213pd %2, %1, %0" : "+v"(x) : "v"(y), "v"(z));
  return x;
}
INLINE V clamped(V x, V low, V high) { /* A NaN as the second operand is passed on. */
  __asm__("vmaxpd %0, %1, %0; vminpd %0, %2, %0" : "+&v"(x) : "v"(low), "v"(high));
  return x;
}
#else
#define BY_LANE(name) INLINE V v_##name(V x) { return (V){name(x[0]), name(x[1])}; }
BY_LANE(sqrt) BY_LANE(rint) BY_LANE(floor) BY_LANE(ceil) BY_LANE(trunc)
#define fused(x, y, z) ((x) * (y) + (z))
#define clamped(x, low, high) choose(x < low, low, choose(x > high, high, x))
#endif
#define FMA(x, y, z) fused(ALL(x), ALL(y), ALL(z))

#define TILE 64
#define ON_TILES(f) \
  APART void tile_##f(V *x, i64 count) { for (V *end = x + count; x < end; x++) *x = v_##f(*x); }

/* A tall matrix lies in panels of PANEL rows, each stored by columns. A tile of rows times a vector,
   and then its transpose times another, read it from memory once and in order. */

#define PANEL 32
#define UNROLLED(j, count) _Pragma("GCC unroll 16") for (int j = 0; j < (count); j++)
/* Each of the two products fetches a half of the next tile, so that the memory is never idle. From
   main memory it goes to the second cache, which can wait for more lines at once, in pairs. */
#define FETCH(next) \
  is_far ? __builtin_prefetch(next, 0, 2) \
         : (__builtin_prefetch(next), __builtin_prefetch(next + 8)), next += PANEL / 2
#define AT_double AT
#define AT_float(p) __builtin_convertvector(*(const Singles *)(p), V)

#define PRODUCTS(T) \
  APART void rows_times_##T(V *y, const T *rows, int is_far, const double *x, i64 columns) { \
    const T *next = rows + columns * TILE; \
    for (const V *end = y + TILE / W; y < end; y += PANEL / W) { \
      V sums[PANEL / W]; \
      UNROLLED(j, PANEL / W) sums[j] = (V){0}; \
      for (const double *k = x; k < x + columns; k++, rows += PANEL) { \
        V factor = ALL(*k); \
        FETCH(next); \
        UNROLLED(j, PANEL / W) sums[j] = fused(AT_##T(rows + j * W), factor, sums[j]); \
      } \
      UNROLLED(j, PANEL / W) y[j] = sums[j]; \
    } \
  } \
  APART void times_rows_##T(V *sums, const T *rows, int is_far, const V *y, i64 columns) { \
    const T *next = rows + columns * (TILE + TILE / 2); \
    for (const V *end = y + TILE / W; y < end; y += PANEL / W) { \
      V factors[PANEL / W]; \
      UNROLLED(j, PANEL / W) factors[j] = y[j]; \
      for (V *sum = sums; sum < sums + columns; sum++, rows += PANEL) { \
        V total = *sum; \
        FETCH(next); \
        UNROLLED(j, PANEL / W) total = fused(AT_##T(rows + j * W), factors[j], total); \
        *sum = total; \
      } \
    } \
  }
PRODUCTS(double) PRODUCTS(float)
