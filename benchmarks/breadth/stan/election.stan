data {
  int N, n_age, n_edu, n_age_edu, n_state, n_region_full;
  array[N] int age, edu, age_edu, state, region_full, y;
  vector[N] black, female, v_prev_full;
}
transformed data {
  matrix[N, 4] x = append_col(append_col(black, female), append_col(v_prev_full, female .* black));
}
parameters {
  vector[5] beta; vector<lower=0, upper=100>[5] s; vector[n_age] e_age; vector[n_edu] e_edu;
  vector[n_age_edu] e_age_edu; vector[n_state] e_state; vector[n_region_full] e_region_full;
}
model {
  beta ~ normal(0, 100); e_age ~ normal(0, s[1]); e_edu ~ normal(0, s[2]);
  e_age_edu ~ normal(0, s[3]); e_state ~ normal(0, s[4]); e_region_full ~ normal(0, s[5]);
  y ~ bernoulli_logit_glm(x, beta[1] + e_age[age] + e_edu[edu] + e_age_edu[age_edu] + e_state[state]
                             + e_region_full[region_full], beta[2:5]);
}
