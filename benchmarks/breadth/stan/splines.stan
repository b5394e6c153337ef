data {
  int N, Ks, knots_1, Ks_sigma, knots_sigma_1; vector[N] Y;
  matrix[N, Ks] Xs; matrix[N, knots_1] Zs_1_1;
  matrix[N, Ks_sigma] Xs_sigma; matrix[N, knots_sigma_1] Zs_sigma_1_1;
}
parameters {
  real Intercept, Intercept_sigma;
  vector[Ks] bs; real<lower=0> sds_1_1; vector[knots_1] zs_1_1;
  vector[Ks_sigma] bs_sigma; real<lower=0> sds_sigma_1_1; vector[knots_sigma_1] zs_sigma_1_1;
}
model {
  Intercept ~ student_t(3, -13, 36); Intercept_sigma ~ student_t(3, 0, 10);
  sds_1_1 ~ student_t(3, 0, 36); sds_sigma_1_1 ~ student_t(3, 0, 36);
  zs_1_1 ~ std_normal(); zs_sigma_1_1 ~ std_normal();
  Y ~ normal(Intercept + Xs * bs + Zs_1_1 * (sds_1_1 * zs_1_1),
             exp(Intercept_sigma + Xs_sigma * bs_sigma + Zs_sigma_1_1 * (sds_sigma_1_1 * zs_sigma_1_1)));
}
