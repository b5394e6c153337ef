data { int J, T; matrix[J, T] shocks, escapes; array[J, T] int y; }
transformed data { array[J * T] int shocked = to_array_1d(y); }
parameters {
  vector[2] mu_logit_ab; vector<lower=0>[2] sigma_logit_ab; cholesky_factor_corr[2] L_logit_ab;
  matrix[J, 2] z;
}
model {
  matrix[J, 2] effects = z * diag_pre_multiply(sigma_logit_ab, L_logit_ab);
  matrix[J, T] log_chance = diag_pre_multiply(log_inv_logit(mu_logit_ab[1] + col(effects, 1)), shocks)
                            + diag_pre_multiply(log_inv_logit(mu_logit_ab[2] + col(effects, 2)), escapes);
  mu_logit_ab ~ logistic(0, 1); sigma_logit_ab ~ std_normal(); L_logit_ab ~ lkj_corr_cholesky(2);
  to_vector(z) ~ std_normal();
  shocked ~ bernoulli(exp(to_vector(log_chance')));
}
