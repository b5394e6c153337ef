data {
  int N, N_edges; array[N_edges] int node1, node2; array[N] int y; vector[N] E; real scaling_factor;
}
transformed data { vector[N] log_E = log(E); }
parameters { real b; real<lower=0> s; real<lower=0, upper=1> r; vector[N] theta, phi; }
model {
  b ~ std_normal(); s ~ std_normal(); r ~ beta(0.5, 0.5); theta ~ std_normal();
  target += -0.5 * dot_self(phi[node1] - phi[node2]);
  sum(phi) ~ normal(0, 0.001 * N);
  y ~ poisson_log(log_E + b + s * sqrt(1 - r) * theta + s * sqrt(r / scaling_factor) * phi);
}
