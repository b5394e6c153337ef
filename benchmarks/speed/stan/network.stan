data { int N, K; matrix[N, K] X; vector[N] y; }
parameters { matrix[K, 8] w1; row_vector[8] b1; vector[8] w2; real<lower=0> sigma; }
model {
  to_vector(w1) ~ std_normal(); b1 ~ std_normal(); w2 ~ std_normal(); sigma ~ std_normal();
  y ~ normal(tanh(X * w1 + rep_matrix(b1, N)) * w2, sigma);
}
