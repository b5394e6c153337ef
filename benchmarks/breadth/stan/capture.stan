data { int N, T, K; array[K] int interval, seen; array[N] int last; }
parameters {
  real<lower=0, upper=1> phi_mean; real<lower=0, upper=10> phi_sigma; real<lower=0, upper=1> rho;
  vector[T - 1] phi_logit;
}
model {
  vector[T - 1] phi = inv_logit(phi_logit);
  vector[T] lost;
  lost[T] = 1;
  for (back in 1:T - 1) {
    int t = T - back;
    lost[t] = 1 - phi[t] + phi[t] * (1 - rho) * lost[t + 1];
  }
  phi_logit ~ normal(logit(phi_mean), phi_sigma);
  target += sum(log(phi)[interval]) + sum(log(lost)[last]);
  seen ~ bernoulli(rho);
}
