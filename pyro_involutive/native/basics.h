/* What all generated code starts with. It includes no header of the system, since parsing one costs
   more than most models. */

#define INFINITY __builtin_inf()
#define NAN __builtin_nan("")
#define PI 3.14159265358979323846
#define COPY(to, from, count) __builtin_memcpy(to, from, (count) * sizeof(double))
#define LESSER(a, b) ((a) < (b) ? (a) : (b))
#define TRY(...) do { int status = __VA_ARGS__; if (status) return status; } while (0)
#define APART static __attribute__((noinline, unused))
#define OWN __attribute__((noinline, noipa, visibility("hidden")))
#define FRAME double *w, double *const *io, void *const *links

typedef int (*Entry)(FRAME);
typedef int (*Callback)(double *const *buffers);
typedef void (*Chunk)(FRAME, const i64 *at, i64 chunk);
typedef void (*Parallel)(Chunk, FRAME, const i64 *at, i64 chunks);

static inline double digamma(double x) {
  if (x == 0) return __builtin_copysign(INFINITY, -x);
  double sum = 0;
  if (x < 0) {
    if (x == trunc(x)) return NAN;
    sum = -PI / tan(PI * (x - trunc(x)));
    x = 1 - x;
  }
  for (; x < 10; x++) sum -= 1 / x;
  double r = 1 / (x * x);
  return sum + log(x) - 0.5 / x - r * (1. / 12 - r * (1. / 120 - r * (1. / 252 - r * (1. / 240
         - r * (1. / 132 - r * (691. / 32760 - r / 12))))));
}

static inline double trigamma(double x) {
  double sum = 0, sign = 1;
  if (x < 0.5) {
    double s = sin(PI * x);
    sum = -PI * PI / (s * s), sign = -1, x = 1 - x;
  }
  for (; x < 10; x++) sum += 1 / (x * x);
  double r = 1 / (x * x);
  return sign * (sum + (1 + 0.5 / x + r * (1. / 6 - r * (1. / 30 - r * (1. / 42 - r * (1. / 30
         - r * 5. / 66))))) / x);
}
