data { int N, J; vector[N] floor_measure, log_radon, log_uppm; array[N] int county_idx; }
parameters { real mu; vector[2] b; real<lower=0> s, t; vector[J] alpha; }
model {
  mu ~ normal(0, 10); b ~ normal(0, 10); s ~ std_normal(); t ~ std_normal(); alpha ~ normal(mu, t);
  log_radon ~ normal(alpha[county_idx] + b[1] * log_uppm + b[2] * floor_measure, s);
}
