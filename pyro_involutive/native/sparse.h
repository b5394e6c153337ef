/* The sparse factorisation of sparse.py, by the plan that elimination.py lays out. Each routine works
   in place, and is followed by the one that carries gradients back through it.

   A column changes the entries between each two of its rows. Its entries are a head, which is handled
   one by one, and a tail, which fills the last rows of the matrix and is handled in vectors. The tails
   change only the dense part. That is copied into a square, and changed by BLOCK tails at once, so that
   the sums stay in registers. */

#define BLOCK 8
#define ACROSS (BLOCK / W)
#define CLEAR(x, count) __builtin_memset(x, 0, (count) * sizeof(double))

typedef struct {
  i64 n, sparse, pitch; /* the columns, those before the dense part, and the doubles in a row */
  i64 longs;            /* the sparse columns that have a tail */
  const int *starts, *rows;
  const int *tails;   /* for each column, the entry at which its tail begins, or its end */
  const int *long_at; /* the sparse columns that have one */
  const int *targets; /* the entry that each pair within a head changes */
} Plan;

INLINE Plan plan_at(const int *p) {
  const int *starts = p + 4, *rows = starts + p[0] + 1, *tails = rows + starts[p[0]];
  return (Plan){p[0], p[1], p[2], p[3], starts, rows, tails, tails + p[0], tails + p[0] + p[3]};
}

APART void add_multiple(double *y, double factor, const double *x, i64 count) {
  i64 k = 0;
  for (; k + W <= count; k += W) AT(y + k) += factor * AT(x + k);
  for (; k < count; k++) y[k] += factor * x[k];
}

APART double inner(const double *x, const double *y, i64 count) {
  V sums = {0};
  double rest = 0;
  i64 k = 0;
  for (; k + W <= count; k += W) sums += AT(x + k) * AT(y + k);
  for (; k < count; k++) rest += x[k] * y[k];
  return sum_of(sums) + rest;
}

/* Adds a b to BLOCK rows of c, from column `first` on. Only `count` columns of a and rows of b are
   used, and the elements of a are `down` and `along` apart. */
APART void add_product(double *c, const double *a, i64 down, i64 along, const double *b, i64 count,
                       i64 first, i64 pitch) {
  for (i64 at = first; at < pitch; at += BLOCK)
    for (i64 top = 0; top < BLOCK; top += W) {
      V sums[BLOCK], x[ACROSS];
      UNROLLED(i, BLOCK) sums[i] = (V){0};
      const double *factors = a + top * down, *row = b + at;
      for (i64 k = 0; k < count; k++, factors += along, row += pitch) {
        UNROLLED(i, ACROSS) x[i] = AT(row + i * W);
        UNROLLED(i, BLOCK) sums[i] += factors[i / ACROSS * down] * x[i % ACROSS];
      }
      UNROLLED(i, BLOCK) AT(c + (top + i / ACROSS) * pitch + at + i % ACROSS * W) += sums[i];
    }
}

/* Eliminates `count` tails, which are the rows of `block`, from the square's rows from `first` on. */
APART void eliminate(double *square, const double *block, const double *inverses, i64 count,
                     i64 first, i64 pitch) {
  double *scaled = square + (pitch + BLOCK) * pitch;
  CLEAR(scaled, count * pitch);
  for (i64 k = 0; k < count; k++)
    add_multiple(scaled + k * pitch + first, -inverses[k], block + k * pitch + first, pitch - first);
  for (i64 row = first; row < pitch; row += BLOCK)
    add_product(square + row * pitch, scaled + row, 1, pitch, block, count, row, pitch);
}

/* Copies the tails of `count` columns into the rows of the block after the square. */
APART double *block_of(const Plan *p, double *square, const double *l, const int *columns, i64 count) {
  double *block = square + p->pitch * p->pitch;
  CLEAR(block, 2 * BLOCK * p->pitch);
  for (i64 k = 0; k < count; k++) {
    i64 tail = p->tails[columns[k]], length = p->starts[columns[k] + 1] - tail;
    COPY(block + k * p->pitch + p->n - p->sparse - length, l + tail, length);
  }
  return block;
}

/* The scratch has room for the square and two blocks. */
APART void factorise(const int *at, i64 sides, double *restrict d, double *restrict l,
                     double *restrict z, double *square) {
  const Plan p = plan_at(at);
  const int *target = p.targets;
  double inverses[BLOCK];
  for (i64 j = 0; j < p.sparse; j++) {
    i64 first = p.starts[j], tail = p.tails[j], length = p.starts[j + 1] - tail;
    double inverse = 1 / fabs(d[j]);
    for (double *side = z; side < z + sides * p.n; side += p.n) {
      double share = side[j] * inverse;
      for (i64 a = first; a < tail; a++) side[p.rows[a]] -= l[a] * share;
      if (length) add_multiple(side + p.sparse, -share, l + tail, length);
    }
    for (i64 a = first; a < tail; a++) {
      double f = l[a] * inverse;
      d[p.rows[a]] -= f * l[a];
      for (i64 b = a + 1; b < tail; b++) l[*target++] -= f * l[b];
      if (length) add_multiple(l + p.tails[p.rows[a]], -f, l + tail, length);
    }
  }
  CLEAR(square, p.pitch * p.pitch);
  for (i64 done = 0; done < p.longs; done += BLOCK) {
    i64 count = LESSER(BLOCK, p.longs - done);
    for (i64 k = 0; k < count; k++) inverses[k] = 1 / fabs(d[p.long_at[done + k]]);
    eliminate(square, block_of(&p, square, l, p.long_at + done, count), inverses, count, 0, p.pitch);
  }
  for (i64 j = p.sparse; j < p.n; j++) {
    i64 place = j - p.sparse, own = place % BLOCK, length = p.n - 1 - j;
    double *corner = square + place * (p.pitch + 1), *column = l + p.starts[j];
    *corner += d[j];
    add_multiple(corner + 1, 1, column, length);
    for (i64 k = 0; k < own; k++) { /* The earlier columns of its own block are still pending. */
      const double *earlier = corner - (own - k) * p.pitch;
      add_multiple(corner, -*earlier * inverses[k], earlier, length + 1);
    }
    COPY(column, corner + 1, length);
    d[j] = *corner, inverses[own] = 1 / fabs(*corner);
    for (double *side = z + j; side < z + sides * p.n; side += p.n)
      add_multiple(side + 1, -*side * inverses[own], column, length);
    if (own == BLOCK - 1)
      eliminate(square, square + (place - own) * p.pitch, inverses, BLOCK, place + 1, p.pitch);
  }
}

/* Returns rows with the products of `count` tails and the square's rows from `first` on. */
APART double *times_square(const Plan *p, double *square, const double *l, const int *columns,
                           i64 count, i64 first) {
  double *block = block_of(p, square, l, columns, count), *products = block + BLOCK * p->pitch;
  i64 rows = p->n - p->sparse - first;
  add_product(products, block + first, p->pitch, 1, square + first * p->pitch, rows, first, p->pitch);
  return products;
}

/* Here the square holds the gradients of the dense part. It is symmetric, with twice the gradients on
   its diagonal, so that the gradient of a tail comes from its product with the square. */
APART void factorise_back(const int *at, i64 sides, i64 pairs, double *restrict gd,
                          double *restrict gl, double *restrict gz, double *square,
                          const double *d, const double *l, const double *z) {
  const Plan p = plan_at(at);
  const int *target = p.targets + pairs;
  double *products = 0;
  int columns[BLOCK];
  CLEAR(square, p.pitch * p.pitch);
  for (i64 j = p.n - 1, longs = p.longs; j >= 0; j--) {
    i64 first = p.starts[j], tail = p.tails[j], length = p.starts[j + 1] - tail, place = j - p.sparse;
    double inverse = 1 / fabs(d[j]), pivot = 0, *product = 0, *corner = square + place * (p.pitch + 1);
    if (place >= 0) {
      i64 own = place % BLOCK, near = LESSER(BLOCK - 1 - own, length);
      if (!near) {
        for (i64 k = 0; k <= own; k++) columns[k] = j - own + k;
        products = times_square(&p, square, l, columns, own + 1, place - own + BLOCK);
      }
      product = products + own * p.pitch + place + 1;
      for (i64 a = 0; a < near; a++) { /* These rows were not final when the products were made. */
        const double *row = corner + (a + 1) * p.pitch + 1;
        add_multiple(product + near, l[tail + a], row + near, length - near);
        product[a] = inner(row, l + tail, length);
      }
    } else if (length) {
      i64 own = --longs % BLOCK;
      if (own == BLOCK - 1 || longs == p.longs - 1)
        products = times_square(&p, square, l, p.long_at + longs - own, own + 1, 0);
      product = products + own * p.pitch;
    }
    if (length) {
      add_multiple(gl + tail, -inverse, product, length);
      pivot = inner(product, l + tail, length) * inverse / 2;
    }
    for (i64 a = tail - 1; a >= first; a--) {
      double f = l[a] * inverse, own = gd[p.rows[a]], total = own * l[a];
      for (i64 b = tail - 1; b > a; b--) {
        double g = gl[*--target];
        total += g * l[b], gl[b] -= f * g;
      }
      if (length) {
        total += inner(gl + p.tails[p.rows[a]], l + tail, length);
        add_multiple(gl + tail, -f, gl + p.tails[p.rows[a]], length);
      }
      gl[a] -= f * own + total * inverse, pivot += total * f;
    }
    for (i64 s = 0; s < sides * p.n; s += p.n) {
      double share = z[s + j] * inverse, along = 0;
      for (i64 a = first; a < tail; a++) {
        double g = gz[s + p.rows[a]];
        along += g * l[a], gl[a] -= g * share;
      }
      if (length) {
        along += inner(gz + s + p.n - length, l + tail, length);
        add_multiple(gl + tail, -share, gz + s + p.n - length, length);
      }
      gz[s + j] -= along * inverse, pivot += along * share;
    }
    gd[j] += pivot * __builtin_copysign(inverse, d[j]);
    if (place >= 0) {
      *corner = 2 * gd[j];
      COPY(corner + 1, gl + tail, length);
      for (i64 a = 1; a <= length; a++) corner[a * p.pitch] = corner[a];
    }
  }
}

APART void substitute(const int *at, double *x, const double *d, const double *l) {
  const Plan p = plan_at(at);
  for (i64 j = p.n - 1; j >= 0; j--) {
    i64 tail = p.tails[j], length = p.starts[j + 1] - tail;
    double rest = length ? x[j] - inner(l + tail, x + p.n - length, length) : x[j];
    for (i64 a = p.starts[j]; a < tail; a++) rest -= l[a] * x[p.rows[a]];
    x[j] = rest * (1 / d[j]);
  }
}

APART void substitute_back(const int *at, double *g, double *gd, double *gl, const double *d,
                           const double *l, const double *x) {
  const Plan p = plan_at(at);
  CLEAR(gl, p.starts[p.n]);
  for (i64 j = 0; j < p.n; j++) {
    i64 tail = p.tails[j], length = p.starts[j + 1] - tail;
    double share = g[j] * (1 / d[j]);
    g[j] = share, gd[j] = -share * x[j];
    for (i64 a = p.starts[j]; a < tail; a++) gl[a] = -share * x[p.rows[a]], g[p.rows[a]] -= share * l[a];
    if (length) {
      add_multiple(gl + tail, -share, x + p.n - length, length);
      add_multiple(g + p.n - length, -share, l + tail, length);
    }
  }
}
