data { int N; array[N] int county; vector[N] floor, y; }
transformed data { int J = max(county) + 1; array[N] int index; for (n in 1:N) index[n] = county[n] + 1; }
parameters { real mu, beta; real<lower=0> tau, sigma; vector[J] z; }
model {
  vector[J] alpha = mu + tau * z;
  mu ~ normal(0, 10); beta ~ normal(0, 10); tau ~ std_normal(); sigma ~ std_normal(); z ~ std_normal();
  y ~ normal(alpha[index] + beta * floor, sigma);
}
