/* Elementary functions in vectors. Each reduces its argument and sums a Taylor or Stirling series.
   The first five err by a few units in the last place, the gamma functions by as many of a sum's. */

#define WHOLE 0x1.8p52 /* Adding this rounds to an integer, which then stands in the low bits. */
#define LN2_HIGH 0x1.62e42fefp-1 /* short enough that its multiples are exact */
#define LN2_LOW 0x1.473de6af278edp-34
#define TWO_TO(biased) ((V)((biased) << 52))
#define CUBIC(x, a, b, c, d) FMA(FMA(FMA(d, x, c), x, b), x, a)

/* p such that exp(x) = 2^k (1 + p), with k in the low bits of `shifted`, plus 2046. */
INLINE V reduced_exp(V x, double lowest, V *shifted) {
  x = clamped(x, ALL(lowest), ALL(710.0));
  *shifted = FMA(x, 1.4426950408889634, WHOLE + 2046);
  V k = *shifted - (WHOLE + 2046), r = FMA(k, -LN2_LOW, FMA(k, -LN2_HIGH, x));
  V r2 = r * r, r4 = r2 * r2, low = CUBIC(r, 1. / 2, 1. / 6, 1. / 24, 1. / 120);
  V middle = CUBIC(r, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880);
  V high = CUBIC(r, 1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800);
  return FMA(FMA(FMA(high, r4, middle), r4, low), r2, r);
}

INLINE V v_exp(V x) {
  V shifted, result = 1 + reduced_exp(x, -746, &shifted);
#if W == 8
  __asm__("vscalefpd %1, %0, %0" : "+v"(result) : "v"(shifted - (WHOLE + 2046)));
  return result;
#else /* The power is applied in halves, so that only the result can overflow or underflow. */
  Bits half = (Bits)shifted >> 1;
  return result * TWO_TO(half) * TWO_TO((Bits)shifted - half);
#endif
}

INLINE V v_expm1(V x) {
  V shifted, p = reduced_exp(x, -40, &shifted), half = TWO_TO((Bits)shifted - 1024);
  return CHOOSE(v_fabs(x) < 0x1p-60, x, 2 * FMA(p, half, half - 0.5));
}

INLINE V v_tanh(V x) {
  V e = v_expm1(-2 * v_fabs(x));
  return (V)((Bits)v_fabs(e / (e + 2)) | ((Bits)x & 1ull << 63));
}

/* log(x + rest), where `rest` is below the last place of x. With x = 2^k (1 + f) and
   s = f / (2 + f), the logarithm of 1 + f is 2 atanh(s). */
INLINE V log_of_sum(V x, int has_rest, V rest) {
#if W == 8
  V k, f;
  __asm__("vgetexppd %1, %0" : "=v"(k) : "v"(x));
  __asm__("vgetmantpd $0, %1, %0" : "=v"(f) : "v"(x));
  Mask is_high = f > 1.4142135623730951;
  k += KEEP(is_high, ALL(1.0)), f = (V)((Bits)f - (Bits)KEEP(is_high, ALL(0x1p-1022))) - 1;
  if (has_rest) __asm__("vscalefpd %1, %0, %0" : "+v"(rest) : "v"(-k));
#else
  Mask is_tiny = has_rest ? (Mask){0} : (Mask)(x < 0x1p-1022);
  Bits bits = (Bits)CHOOSE(is_tiny, x * 0x1p52, x);
  Bits biased = (bits + ((0x3ffull << 52) - 0x3fe6a09e667f3bcdull)) >> 52; /* the bits of √½ */
  V k = (V)(biased | (Bits)ALL(WHOLE)) - (WHOLE + 1023) - KEEP(is_tiny, ALL(52.0));
  V f = (V)(bits - ((biased - 1023) << 52)) - 1;
  rest = KEEP(x < 0x1p60, rest * TWO_TO(2046 - biased));
#endif
  f = has_rest ? f + rest : f;
  V s = f / (2 + f), z = s * s, z2 = z * z, z4 = z2 * z2;
  V high = FMA(FMA(2. / 21, z, 2. / 19), z4, CUBIC(z, 2. / 11, 2. / 13, 2. / 15, 2. / 17));
  V p = FMA(high, z4, CUBIC(z, 2. / 3, 2. / 5, 2. / 7, 2. / 9));
  V result = FMA(k, LN2_HIGH + LN2_LOW, FMA(FMA(p, z, -f), s, f));
#if W == 8 /* Its table has a digit for each class of x, from NaN at the right to positive. */
  __asm__("vfixupimmpd $0, %2, %1, %0" : "+v"(result) : "v"(x), "v"(0x03530422 - (Mask){0}));
  return result;
#else
  V special = CHOOSE(x == 0, -INFINITY, (V)((Mask)x | (Mask)(x < 0))); /* All bits are a NaN. */
  return CHOOSE((x > 0) & (x < INFINITY), result, special);
#endif
}

INLINE V v_log(V x) { return log_of_sum(x, 0, x); }
INLINE V v_log1p(V x) { return log_of_sum(1 + x, 1, x - ((1 + x) - 1)); }

/* Below 8 the gamma functions go up by 8. With u = x (x + 7), the product of x to x + 7 is
   u (u + 6) (u + 10) (u + 12). Negative arguments are rare, and go lane by lane. */
#define RISING(u) (u * (u + 6) * ((u + 10) * (u + 12)))
#define HAS_NEGATIVE(x) __builtin_expect(sum_of(KEEP(x < 0, x)) < 0, 0)

INLINE V v_lgamma(V x) {
  if (HAS_NEGATIVE(x)) return each(lgamma, x);
  Mask is_small = x < 8;
  V u = v_fabs(x) * (x + 7), y = CHOOSE(is_small, x + 8, x), r = 1 / y, z = r * r;
  V p = CUBIC(z, 1. / 1188, -691. / 360360, 1. / 156, -3617. / 122400);
  p = CUBIC(z, 1. / 12, -1. / 360, 1. / 1260, FMA(p, z, -1. / 1680));
  V rest = FMA(p, r, 0.41893853320467274); /* (log 2π - 1) / 2 */
  V result = FMA(y - 0.5, v_log(y) - 1, rest) - v_log(CHOOSE(is_small, RISING(u), 1.0));
  return KEEP((x != 1) & (x != 2), result);
}

INLINE V v_digamma(V x) {
  if (HAS_NEGATIVE(x)) return each(digamma, x);
  Mask is_small = x < 8;
  V u = x * (x + 7), y = CHOOSE(is_small, x + 8, x), r = 1 / y, z = r * r;
  V p = CUBIC(z, 1. / 132, -691. / 32760, 1. / 12, -3617. / 8160);
  p = CUBIC(z, 1. / 12, -1. / 120, 1. / 252, FMA(p, z, -1. / 240));
  V slope = (2 * x + 7) * CUBIC(u, 720.0, 504.0, 84.0, 4.0);
  V rest = FMA(p, z, 0.5 * r);
  return v_log(y) - rest - KEEP(is_small, slope / RISING(u));
}
