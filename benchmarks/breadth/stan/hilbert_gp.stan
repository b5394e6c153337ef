functions {
  vector amplitudes(real scale, real len, vector frequencies) {
    return scale * sqrt(sqrt(2 * pi()) * len) * exp(-0.25 * square(len) * square(frequencies));
  }
}
data {
  int N, NBgp_1, NBgp_sigma_1; vector[N] Y;
  matrix[N, NBgp_1] Xgp_1; vector[NBgp_1] slambda_1;
  matrix[N, NBgp_sigma_1] Xgp_sigma_1; vector[NBgp_sigma_1] slambda_sigma_1;
}
parameters {
  real Intercept, Intercept_sigma;
  real<lower=0> sdgp_1, lscale_1; vector[NBgp_1] zgp_1;
  real<lower=0> sdgp_sigma_1, lscale_sigma_1; vector[NBgp_sigma_1] zgp_sigma_1;
}
model {
  vector[NBgp_1] a = amplitudes(sdgp_1, lscale_1, slambda_1) .* zgp_1;
  vector[NBgp_sigma_1] b = amplitudes(sdgp_sigma_1, lscale_sigma_1, slambda_sigma_1) .* zgp_sigma_1;
  Intercept ~ student_t(3, -13, 36); Intercept_sigma ~ student_t(3, 0, 10);
  sdgp_1 ~ student_t(3, 0, 36); sdgp_sigma_1 ~ student_t(3, 0, 36);
  lscale_1 ~ inv_gamma(1.124909, 0.0177); lscale_sigma_1 ~ inv_gamma(1.124909, 0.0177);
  zgp_1 ~ std_normal(); zgp_sigma_1 ~ std_normal();
  Y ~ normal(Intercept + Xgp_1 * a, exp(Intercept_sigma + Xgp_sigma_1 * b));
}
