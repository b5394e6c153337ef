data { int n; vector[n] y, x, w; }
transformed data { real low = mean(y) - 3 * sd(y); real high = mean(y) + 3 * sd(y); }
parameters { positive_ordered[3] s; vector<lower=low, upper=high>[n] mu; vector[n] season; vector[2] b; }
model {
  vector[n + 1] sums = append_row(0, cumulative_sum(season));
  s ~ student_t(4, 0, 1);
  sums[13:n + 1] - sums[1:n - 11] ~ normal(0, s[1]);
  mu[2:n] ~ normal(mu[1:n - 1], s[2]);
  y ~ normal(mu + b[1] * x + b[2] * w + season, s[3]);
}
