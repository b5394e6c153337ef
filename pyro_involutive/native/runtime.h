/* The routines that generated code calls. Matrices are row-major, so BLAS and LAPACK see their
   transposes. */

/* BLAS is built with integers of 32 or of 64 bits. Both read these, since low bytes come first. */
typedef i64 Integer;
typedef void (*Fortran5)(void *, void *, void *, void *, void *);
typedef void (*Fortran6)(void *, void *, void *, void *, void *, void *);
typedef void (*Fortran9)(void *, void *, void *, void *, void *, void *, void *, void *, void *);
typedef void (*Fortran11)(void *, void *, void *, void *, void *, void *, void *, void *, void *,
                          void *, void *);
typedef void (*Fortran13)(void *, void *, void *, void *, void *, void *, void *, void *, void *,
                          void *, void *, void *, void *);

APART int differs(double *report, i64 first, const double *x, const double *expected, i64 count) {
  for (i64 i = 0; i < count; i++)
    if (x[i] != expected[i]) return report[0] = first + i, report[1] = x[i], 1;
  return 0;
}

APART void watch(double *is_current, double *copy, const double *x, i64 count) {
  if (__builtin_memcmp(copy, x, count * sizeof(double))) *is_current = 0, COPY(copy, x, count);
}

static inline void scan(double *y, const double *x, i64 outer, i64 length, i64 inner,
                        int multiply) {
  for (i64 o = 0; o < outer; o++, x += length * inner, y += length * inner) {
    COPY(y, x, inner);
    for (i64 i = inner; i < length * inner; i++)
      y[i] = multiply ? y[i - inner] * x[i] : y[i - inner] + x[i];
  }
}

APART void fill(double *y, i64 count, double value) {
  i64 i = 0;
  for (; i + W <= count; i += W) AT(y + i) = ALL(value);
  for (; i < count; i++) y[i] = value;
}

/* Combine the results of a loop's chunks, in their order. */
APART void fold(double *y, const double *x, i64 size, i64 stride, i64 chunks, char kind) {
  COPY(y, x, size);
  while (x += stride, --chunks)
    for (i64 i = 0; i < size; i++)
      y[i] = kind == '+' ? y[i] + x[i] : kind == '*' ? y[i] * x[i] : x[i] > y[i] ? x[i] : y[i];
}

APART void put(double *y, const double *offsets, const double *values, i64 count, int accumulate) {
  for (i64 i = 0; i < count;) { /* A run of equal offsets is summed in a register. */
    double at = offsets[i], total = y[(i64)at];
    do total = accumulate ? total + values[i] : values[i];
    while (++i < count && offsets[i] == at);
    y[(i64)at] = total;
  }
}

/* A stable merge sort along one axis, with NaN as the largest value. */
APART void sort(double *values, double *indices, i64 *scratch, const double *x, i64 outer,
                i64 length, i64 inner, int descending) {
  for (i64 line = 0; line < outer * inner; line++) {
    i64 start = line / inner * length * inner + line % inner, *from = scratch, *to = from + length;
    for (i64 i = 0; i < length; i++) from[i] = i;
    for (i64 width = 1; width < length; width *= 2) {
      for (i64 i = 0; i < length;) {
        i64 a = i, middle = LESSER(i + width, length), b = middle, end = LESSER(b + width, length);
        for (; a < middle && b < end; i++) {
          double left = x[start + from[descending ? b : a] * inner];
          double right = x[start + from[descending ? a : b] * inner];
          int swaps = !(left <= right) & (right == right);
          to[i] = from[swaps ? b : a], b += swaps, a += !swaps;
        }
        while (i < end) to[i++] = from[a < middle ? a++ : b++];
      }
      i64 *done = to;
      to = from, from = done;
    }
    for (i64 i = 0; i < length; i++)
      values[start + i * inner] = x[start + from[i] * inner], indices[start + i * inner] = from[i];
  }
}

typedef struct { double *data; i64 next; Integer lead; int transposed; } Matrices;

static inline void matvec(void *dgemv, Integer rows, Integer columns, double *y, Matrices a,
                          double *x, Integer step) {
  double one = 1, zero = 0;
  Integer unit = 1;
  ((Fortran11)dgemv)(a.transposed ? "N" : "T", a.transposed ? &rows : &columns,
                     a.transposed ? &columns : &rows, &one, a.data, &a.lead, x, &step, &zero, y,
                     &unit);
}

static inline void matmul(void *dgemm, void *dgemv, i64 batch, Integer rows, Integer inner,
                          Integer columns, double *y, Matrices a, Matrices b) {
  double one = 1, zero = 0;
  /* With a small `a`, as in an FFT, BLAS gets pieces for which it takes no threads. They would gain
     nothing, and wait for milliseconds behind those of torch, which spin after each large copy. */
  Integer widest = rows * inner <= 1024 ? 256 : columns;
  for (; batch--; y += rows * columns, a.data += a.next, b.data += b.next) {
    if (columns == 1)
      matvec(dgemv, rows, inner, y, a, b.data, b.transposed ? 1 : b.lead);
    else if (rows == 1)
      matvec(dgemv, columns, inner, y, (Matrices){b.data, 0, b.lead, !b.transposed}, a.data,
             a.transposed ? a.lead : 1);
    else
      for (Integer j = 0, width; (width = LESSER(widest, columns - j)) > 0; j += width)
        ((Fortran13)dgemm)(b.transposed ? "T" : "N", a.transposed ? "T" : "N", &width, &rows,
                           &inner, &one, b.data + j * (b.transposed ? b.lead : 1), &b.lead, a.data,
                           &a.lead, &zero, y + j, &columns);
  }
}

static inline void add_low_rank(void *dgemv, Integer rank, Integer size, double *x, double *rows,
                                const double *weights) {
  while (rank && weights[rank - 1] == 0) rank--;
  if (!rank) return;
  double along[rank], one = 1;
  Integer unit = 1;
  matvec(dgemv, rank, size, along, (Matrices){rows, 0, size, 0}, x, 1);
  for (i64 k = 0; k < rank; k++) along[k] *= weights[k];
  ((Fortran11)dgemv)("N", &size, &rank, &one, rows, &size, along, &unit, &one, x, &unit);
}

/* Zero, or the order of the first leading minor that is not positive. */
static inline int small_cholesky(int n, double *l) {
  for (int j = 0; j < n; j++)
    for (int i = j; i < n; i++) {
      double rest = l[i * n + j];
      for (int k = 0; k < j; k++) rest -= l[i * n + k] * l[j * n + k];
      if (i == j && !(rest > 0)) return j + 1;
      l[i * n + j] = i == j ? sqrt(rest) : rest / l[j * n + j];
    }
  return 0;
}

static inline void cholesky(void *dpotrf, i64 batch, Integer n, double *l, double *infos,
                            const double *a) {
  COPY(l, a, batch * n * n);
  for (; batch--; l += n * n) {
    Integer info = 0;
    if (n <= 16) info = small_cholesky(n, l);
    else ((Fortran5)dpotrf)("U", &n, l, &n, &info);
    for (i64 i = 0; i < n; i++) {
      if (!info && l[i * n + i] != l[i * n + i]) info = i + 1;
      for (i64 j = i + 1; j < n; j++) l[i * n + j] = 0;
    }
    *infos++ = info;
  }
}

/* The inverse of l l'. It returns whether a factor is singular. */
static inline int cholesky_inverse(void *dpotri, i64 batch, Integer n, double *x, const double *l) {
  Integer info = 0;
  COPY(x, l, batch * n * n);
  for (; batch-- && !info; x += n * n) {
    ((Fortran5)dpotri)("U", &n, x, &n, &info);
    for (i64 i = 0; i < n; i++)
      for (i64 j = i + 1; j < n; j++) x[i * n + j] = x[j * n + i];
  }
  return info != 0;
}

static inline void solve_triangular(void *dtrsm, i64 batch, Integer rows, Integer columns,
                                    double *x, double *a, const double *b, int upper, int left,
                                    int unit, int transposed) {
  double one = 1;
  Integer n = left ? rows : columns;
  COPY(x, b, batch * rows * columns);
  for (; batch--; x += rows * columns, a += n * n)
    ((Fortran11)dtrsm)(left ? "R" : "L", upper != transposed ? "L" : "U", transposed ? "T" : "N",
                       unit ? "U" : "N", &columns, &rows, &one, a, &n, x, &columns);
}

static inline void lu_factor(void *dgetrf, i64 batch, Integer n, double *sign, double *logarithm,
                             double *lu, double *pivots, double *infos, const double *a) {
  COPY(lu, a, batch * n * n);
  for (; batch--; lu += n * n, sign++, logarithm++) {
    Integer info = 0, swaps[n];
    swaps[0] = 0;
    ((Fortran6)dgetrf)(&n, &n, lu, &n, swaps, &info);
    int is_narrow = swaps[0] >> 32 != 0; /* No pivot is zero, so two of them share the first. */
    *sign = 1, *logarithm = 0, *infos++ = info;
    for (i64 i = 0; i < n; i++) {
      double pivot = lu[i * n + i];
      Integer swap = is_narrow ? swaps[i / 2] >> i % 2 * 32 & 0xffffffff : swaps[i];
      *sign *= ((pivot > 0) - (pivot < 0)) * (swap == i + 1 ? 1 : -1);
      *logarithm += log(fabs(pivot));
      *pivots++ = swap;
    }
  }
}

static inline void swap_rows(i64 batch, i64 n, i64 columns, int is_undone, double *x,
                             const double *b, const double *pivots) {
  COPY(x, b, batch * n * columns);
  for (; batch--; x += n * columns, pivots += n)
    for (i64 step = 0; step < n; step++) {
      i64 i = is_undone ? n - 1 - step : step;
      i64 j = pivots[i] >= 1 && pivots[i] <= n ? pivots[i] - 1 : i;
      double *row = x + i * columns, *other = x + j * columns, kept;
      for (i64 k = 0; k < columns; k++) kept = row[k], row[k] = other[k], other[k] = kept;
    }
}

/* The eigenvectors come out as rows. `work` holds 34 n doubles. */
static inline int eigh(void *dsyev, i64 batch, Integer n, int lower, double *values,
                       double *vectors, double *work, const double *a) {
  Integer info = 0, size = 34 * n;
  COPY(vectors, a, batch * n * n);
  for (; batch-- && !info; values += n, vectors += n * n)
    ((Fortran9)dsyev)("V", lower ? "U" : "L", &n, vectors, &n, values, work, &size, &info);
  return info != 0;
}

/* Call `entry` with results of its own, which may then overwrite its arguments. `at` has the number
   of arguments and of results, and then the offset in `w` and the size of each result. */
APART int staged(Entry entry, FRAME, const i64 *at) {
  i64 first = at[0], count = at[1];
  double *own[first + count + 1];
  for (i64 i = 0; i < first; i++) own[i] = io[i];
  for (i64 i = 0; i < count; i++) own[first + i] = w + at[2 + 2 * i];
  TRY(entry(w, own, links));
  for (i64 i = 0; i < count; i++) COPY(io[first + i], own[first + i], at[3 + 2 * i]);
  return 0;
}

#if HALVES & 1
/* Call `entry` once for each row from `first` up to `end`. Each of the `size` pointers in `io` has a
   stride from one row to the next, which is zero if all calls share its memory. */
EXPORT int repeat(Entry entry, FRAME, i64 size, const i64 *strides, i64 first, i64 end) {
  double *at[size + 1];
  for (i64 row = first; row < end; row++) {
    for (i64 i = 0; i < size; i++) at[i] = io[i] + row * strides[i];
    TRY(entry(w, at, links));
  }
  return 0;
}
#endif
