// The effects are non-centred, and their means are integrated into the intercept.
data {
  int N, n_age, n_edu, n_age_edu, n_state, n_region_full;
  array[N] int age, edu, age_edu, state, region_full, y;
  vector[N] black, female, v_prev_full;
}
transformed data {
  matrix[N, 4] x = append_col(append_col(black, female), append_col(v_prev_full, female .* black));
}
parameters {
  real level; vector[4] b; vector<lower=0, upper=100>[5] s;
  sum_to_zero_vector[n_age] z1; sum_to_zero_vector[n_edu] z2; sum_to_zero_vector[n_age_edu] z3;
  sum_to_zero_vector[n_state] z4; sum_to_zero_vector[n_region_full] z5;
}
transformed parameters {
  real spread = sum(square(s) ./ [n_age, n_edu, n_age_edu, n_state, n_region_full]');
  real intercept = level - b[3] * mean(v_prev_full);
}
model {
  vector[n_age] e1 = intercept + s[1] * z1; vector[n_edu] e2 = s[2] * z2;
  vector[n_age_edu] e3 = s[3] * z3; vector[n_state] e4 = s[4] * z4;
  vector[n_region_full] e5 = s[5] * z5;
  intercept ~ normal(0, sqrt(1e4 + spread)); b ~ normal(0, 100);
  z1 ~ std_normal(); z2 ~ std_normal(); z3 ~ std_normal(); z4 ~ std_normal(); z5 ~ std_normal();
  y ~ bernoulli_logit_glm(x, e1[age] + e2[edu] + e3[age_edu] + e4[state] + e5[region_full], b);
}
generated quantities {
  real share = 1e4 / (1e4 + spread);
  vector[5] beta = append_row(normal_rng(share * intercept, sqrt(share * spread)), b);
}
