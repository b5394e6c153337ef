data { int I, J, K, N; array[N] int ii, jj, y; matrix[J, K] W; }
parameters { vector<lower=0>[I] alpha; vector[I - 1] beta_free; vector[K] lambda_adj; vector[J] theta; }
model {
  vector[I] beta = append_row(beta_free, -sum(beta_free));
  alpha ~ lognormal(1, 1); beta ~ normal(0, 3); lambda_adj ~ student_t(3, 0, 1);
  theta ~ normal(W * lambda_adj, 1);
  y ~ bernoulli_logit(alpha[ii] .* theta[jj] - beta[ii]);
}
