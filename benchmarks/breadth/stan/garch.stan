data { int N; vector[N] y; real sigma1; }
parameters { real mu; real<lower=0> alpha0; simplex[3] weights; }
model {
  vector[N] shocks = alpha0 + weights[1] * square(y - mu);
  vector[N] variances;
  variances[1] = square(sigma1);
  for (t in 2:N) variances[t] = shocks[t - 1] + weights[2] * variances[t - 1];
  y ~ normal(mu, sqrt(variances));
}
