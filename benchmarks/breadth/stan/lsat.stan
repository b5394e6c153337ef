data { int N, T; array[T, N] int y; }
parameters { vector[T] alpha; real<lower=0> beta; vector[N] theta; }
model {
  vector[N] ability = beta * theta;
  alpha ~ normal(0, 100); beta ~ normal(0, 100); theta ~ std_normal();
  for (t in 1:T) y[t] ~ bernoulli_logit(ability - alpha[t]);
}
