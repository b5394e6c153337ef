/* The sparse factorisation of sparse.py, by the plan that elimination.py lays out. Each routine works
   in place, and is followed by the one that carries gradients back through it.

   A column changes the entries between each two of its rows. If it fills much of the dense part, it
   adds to a square copy of that part instead, in vectors. */

typedef struct {
  i64 n, sparse, pitch; /* the columns, those before the dense part, and the doubles in a row */
  const int *order, *starts, *rows;
  const int *places;     /* of each entry's row in the dense part */
  const int *in_vectors; /* for each column */
  const int *targets;    /* for the others, the entry that each pair of rows changes */
} Plan;

INLINE Plan plan_at(const int *p) {
  i64 n = p[0];
  const int *starts = p + 3 + n, *rows = starts + n + 1, *places = rows + starts[n];
  const int *kinds = places + starts[n];
  return (Plan){n, p[1], p[2], p + 3, starts, rows, places, kinds, kinds + n};
}

APART void factorise(const int *at, i64 sides, double *restrict d, double *restrict l,
                     double *restrict z, double *square) {
  const Plan p = plan_at(at);
  const int *target = p.targets;
  i64 width = p.n - p.sparse;
  double wide[p.pitch];
  fill(square, width * p.pitch, 0.0);
  for (i64 j = 0; j < p.n; j++) {
    i64 v = p.order[j], first = p.starts[j], end = p.starts[j + 1];
    if (j >= p.sparse) {
      const double *pending = square + (j - p.sparse) * (p.pitch + 1);
      d[v] += *pending;
      for (i64 a = first; a < end; a++) l[a] += *++pending;
    }
    double inverse = 1 / fabs(d[v]);
    i64 first_side = !p.in_vectors[j]; /* The other columns see to the first one as they go. */
    for (double *side = z + first_side * p.n; side < z + sides * p.n; side += p.n) {
      double share = side[v] * inverse;
      for (i64 a = first; a < end; a++) side[p.rows[a]] -= l[a] * share;
    }
    if (p.in_vectors[j]) {
      for (i64 k = 0; k < width; k += W) AT(wide + k) = (V){0};
      for (i64 a = first; a < end; a++) wide[p.places[a]] = l[a];
      for (i64 a = first; a < end; a++) {
        double *row = square + p.places[a] * p.pitch;
        V f = ALL(-l[a] * inverse);
        for (i64 k = p.places[a] & -W; k < width; k += W)
          AT(row + k) = fused(AT(wide + k), f, AT(row + k));
      }
    } else
      for (i64 a = first; a < end; a++) {
        double f = l[a] * inverse;
        i64 row = p.rows[a];
        d[row] -= f * l[a], z[row] -= f * z[v];
        for (i64 b = a + 1; b < end; b++) l[*target++] -= f * l[b];
      }
  }
}

APART void factorise_back(const int *at, i64 sides, i64 pairs, double *restrict gd,
                          double *restrict gl, double *restrict gz, double *square,
                          const double *d, const double *l, const double *z) {
  const Plan p = plan_at(at);
  const int *target = p.targets + pairs;
  i64 width = p.n - p.sparse;
  double wide[p.pitch];
  fill(square, width * p.pitch, 0.0);
  for (i64 j = p.n - 1; j >= 0; j--) {
    i64 v = p.order[j], first = p.starts[j], end = p.starts[j + 1];
    double inverse = 1 / fabs(d[v]), pivot = 0;
    if (p.in_vectors[j]) {
      for (i64 k = first < end ? p.places[first] & -W : width; k < width; k += W) {
        V sum = {0};
        for (i64 a = first; a < end; a++)
          sum = fused(AT(square + p.places[a] * p.pitch + k), ALL(l[a]), sum);
        AT(wide + k) = sum * inverse;
      }
      for (i64 a = first; a < end; a++)
        gl[a] -= wide[p.places[a]], pivot += wide[p.places[a]] * l[a] / 2;
    } else
      for (i64 a = end - 1; a >= first; a--) {
        double f = l[a] * inverse, own = gd[p.rows[a]], side = gz[p.rows[a]];
        double total = own * l[a] + side * z[v];
        gz[v] -= f * side;
        for (i64 b = end - 1; b > a; b--) {
          double g = gl[*--target];
          total += g * l[b], gl[b] -= f * g;
        }
        gl[a] -= f * own + total * inverse, pivot += total * f;
      }
    for (i64 s = !p.in_vectors[j] * p.n; s < sides * p.n; s += p.n) {
      double share = z[s + v] * inverse, along = 0;
      for (i64 a = first; a < end; a++) {
        double g = gz[s + p.rows[a]];
        along += g * l[a], gl[a] -= g * share;
      }
      gz[s + v] -= along * inverse, pivot += along * share;
    }
    gd[v] += pivot * __builtin_copysign(inverse, d[v]);
    if (j >= p.sparse) { /* The square is symmetric, with twice the gradients on its diagonal. */
      double *corner = square + (j - p.sparse) * (p.pitch + 1);
      *corner = 2 * gd[v];
      for (i64 k = 1; k <= end - first; k++) corner[k] = corner[k * p.pitch] = gl[first + k - 1];
    }
  }
}

APART void substitute(const int *at, double *x, const double *d, const double *l) {
  const Plan p = plan_at(at);
  for (i64 j = p.n - 1, a = p.starts[p.n]; j >= 0; j--) {
    i64 v = p.order[j], first = p.starts[j];
    double rest = x[v], inverse = 1 / d[v];
    while (a > first) a--, rest -= l[a] * x[p.rows[a]];
    x[v] = rest * inverse;
  }
}

APART void substitute_back(const int *at, double *g, double *gd, double *gl, const double *d,
                           const double *l, const double *x) {
  const Plan p = plan_at(at);
  for (i64 j = 0, a = 0; j < p.n; j++) {
    i64 v = p.order[j], end = p.starts[j + 1];
    double share = g[v] * (1 / d[v]);
    g[v] = share, gd[v] = -share * x[v];
    for (; a < end; a++) gl[a] = -share * x[p.rows[a]], g[p.rows[a]] -= share * l[a];
  }
}
