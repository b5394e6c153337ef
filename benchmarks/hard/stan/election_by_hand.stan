data {
  int N, n_age, n_edu, n_age_edu, n_state, n_region_full;
  array[N] int age, edu, age_edu, state, region_full, y;
  vector[N] black, female, v_prev_full;
}
transformed data {
  matrix[N, 4] x = append_col(append_col(black, female), append_col(v_prev_full, female .* black));
}
parameters {
  vector[5] beta; vector<lower=0, upper=100>[5] s; vector[n_age] z1; vector[n_edu] z2;
  vector[n_age_edu] z3; vector[n_state] z4; vector[n_region_full] z5;
}
transformed parameters {
  vector[n_age] e_age = s[1] * z1; vector[n_edu] e_edu = s[2] * z2;
  vector[n_age_edu] e_age_edu = s[3] * z3; vector[n_state] e_state = s[4] * z4;
  vector[n_region_full] e_region_full = s[5] * z5;
}
model {
  beta ~ normal(0, 100);
  z1 ~ std_normal(); z2 ~ std_normal(); z3 ~ std_normal(); z4 ~ std_normal(); z5 ~ std_normal();
  y ~ bernoulli_logit_glm(x, beta[1] + e_age[age] + e_edu[edu] + e_age_edu[age_edu] + e_state[state]
                             + e_region_full[region_full], beta[2:5]);
}
