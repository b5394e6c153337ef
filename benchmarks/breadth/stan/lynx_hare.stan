data { int N, steps; matrix[N, 2] y; }
transformed data { real h = 1.0 / steps; }
parameters { vector<lower=0>[4] theta; vector<lower=0>[2] z_init, sigma; }
model {
  // The rates are per step, so each of du and dv is a change over a whole step.
  real a = h * theta[1], b = h * theta[2], c = h * theta[3], d = h * theta[4];
  real u = z_init[1], v = z_init[2];
  vector[N] hares, lynxes;
  hares[1] = u; lynxes[1] = v;
  for (n in 2:N) {
    for (s in 1:steps) {
      real du1 = u * (a - b * v), dv1 = v * (d * u - c);
      real u2 = u + 0.5 * du1, v2 = v + 0.5 * dv1;
      real du2 = u2 * (a - b * v2), dv2 = v2 * (d * u2 - c);
      real u3 = u + 0.5 * du2, v3 = v + 0.5 * dv2;
      real du3 = u3 * (a - b * v3), dv3 = v3 * (d * u3 - c);
      real u4 = u + du3, v4 = v + dv3;
      u += (du1 + 2 * (du2 + du3) + u4 * (a - b * v4)) / 6;
      v += (dv1 + 2 * (dv2 + dv3) + v4 * (d * u4 - c)) / 6;
    }
    hares[n] = u; lynxes[n] = v;
  }
  theta ~ normal([1, 0.05, 1, 0.05]', [0.5, 0.05, 0.5, 0.05]');
  z_init ~ lognormal(log(10), 1); sigma ~ lognormal(-1, 1);
  col(y, 1) ~ lognormal(log(hares), sigma[1]); col(y, 2) ~ lognormal(log(lynxes), sigma[2]);
}
