data {
  int n_data, n_time, n_cohort; array[n_data] int cohort_id, t_idx;
  vector[n_time] t_value; vector[n_cohort] premium; vector[n_data] loss;
}
transformed data { vector[n_data] share = loss ./ premium[cohort_id]; }
parameters {
  real<lower=0> omega, theta; real mu_LR; real<lower=0> sd_LR; vector<lower=0>[n_cohort] LR;
  real<lower=0> loss_sd;
}
model {
  vector[n_time] growth = 1 - exp(-pow(t_value / theta, omega));
  omega ~ lognormal(0, 0.5); theta ~ lognormal(0, 0.5); loss_sd ~ lognormal(0, 0.7);
  mu_LR ~ normal(0, 0.5); sd_LR ~ lognormal(0, 0.5); LR ~ lognormal(mu_LR, sd_LR);
  share ~ normal(LR[cohort_id] .* growth[t_idx], loss_sd);
}
