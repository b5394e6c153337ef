data { int M, T, C; array[M, T] int y; matrix[M, T] before; array[C] int seen; array[M - C] int unseen; }
transformed data {
  array[T, C] int caught;
  matrix[C, T] caught_before = before[seen];
  for (t in 1:T) for (c in 1:C) caught[t, c] = y[seen[c], t];
}
parameters {
  real<lower=0, upper=1> omega; vector<lower=0, upper=1>[T] mean_p; real gamma;
  real<lower=0, upper=3> sigma; vector[M] eps_raw;
}
model {
  vector[T] alpha = logit(mean_p);
  vector[C] eps_seen = sigma * eps_raw[seen];
  vector[M - C] eps_unseen = sigma * eps_raw[unseen], never = rep_vector(0, M - C);
  gamma ~ normal(0, 10); eps_raw ~ std_normal();
  for (t in 1:T) {
    caught[t] ~ bernoulli_logit(alpha[t] + eps_seen + gamma * col(caught_before, t));
    never -= log1p_exp(alpha[t] + eps_unseen);
  }
  target += C * log(omega) + sum(log(1 - omega + omega * exp(never)));
}
