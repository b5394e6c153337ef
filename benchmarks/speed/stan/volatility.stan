data { int N; vector[N] y; }
parameters { real mu; real<lower=0, upper=1> phi; real<lower=0> sigma; vector[N] h; }
model {
  mu ~ normal(0, 5); phi ~ beta(20, 1.5); sigma ~ std_normal();
  h[1] ~ normal(mu, sigma / sqrt(1 - square(phi)));
  h[2:N] ~ normal(mu + phi * (h[1:N - 1] - mu), sigma);
  y ~ normal(0, exp(h / 2));
}
