data { int I, J, K, N, m; array[N] int ii, jj, y; matrix[J, K] W; }
parameters {
  vector<lower=0>[I] alpha; vector[I - 1] beta_free; vector[m - 1] kappa_free; vector[K] lambda_adj;
  vector[J] theta;
}
model {
  vector[I] beta = append_row(beta_free, -sum(beta_free));
  vector[m] kappa = append_row(kappa_free, -sum(kappa_free));
  alpha ~ lognormal(1, 1); beta ~ normal(0, 3); kappa ~ normal(0, 3);
  lambda_adj ~ student_t(3, 0, 1); theta ~ normal(W * lambda_adj, 1);
  for (n in 1:N)
    y[n] ~ categorical_logit(cumulative_sum(append_row(0, theta[jj[n]] * alpha[ii[n]] - beta[ii[n]] - kappa)));
}
