functions {
  matrix kernel_factor(array[] real times, real scale1, real length1, real scale2, real length2) {
    return cholesky_decompose(add_diag(
      gp_exp_quad_cov(times, scale1, length1) + gp_exp_quad_cov(times, scale2, length2), 1e-6));
  }
}
data {
  int N, N_years, N_years_obs, N_regions, N_states; array[N_states] int state_region_ind;
  array[N] int year_ind, region_ind, state_ind; vector[N] y;
}
transformed data {
  array[N_years] real times = linspaced_array(N_years, 1, N_years);
  array[N] int region_cell, state_cell;
  for (n in 1:N) {
    region_cell[n] = year_ind[n] + N_years * (region_ind[n] - 1);
    state_cell[n] = year_ind[n] + N_years * (state_ind[n] - 1);
  }
}
parameters {
  real mu; real<lower=0> tot_var; simplex[17] prop_var;
  vector[N_years_obs] year_std; vector[N_regions] region_std; vector[N_states] state_std;
  real<lower=0> length_GP_region_long, length_GP_region_short; matrix[N_years, N_regions] GP_region_std;
  real<lower=0> length_GP_state_long, length_GP_state_short; matrix[N_years, N_states] GP_state_std;
}
model {
  vector[17] s = sqrt(17 * tot_var * prop_var);
  vector[N_years_obs] by_year = mu + s[1] * year_std;
  vector[N_regions] by_region = s[2] * region_std;
  vector[N_states] by_state = segment(s, 3, 10)[state_region_ind] .* state_std;
  vector[N_years * N_regions] regional = to_vector(
    kernel_factor(times, s[13], length_GP_region_long, s[15], length_GP_region_short) * GP_region_std);
  vector[N_years * N_states] statewide = to_vector(
    kernel_factor(times, s[14], length_GP_state_long, s[16], length_GP_state_short) * GP_state_std);
  mu ~ normal(0.5, 0.5); tot_var ~ gamma(3, 3); prop_var ~ dirichlet(rep_vector(2, 17));
  year_std ~ std_normal(); region_std ~ std_normal(); state_std ~ std_normal();
  to_vector(GP_region_std) ~ std_normal(); to_vector(GP_state_std) ~ std_normal();
  length_GP_region_long ~ weibull(30, 8); length_GP_region_short ~ weibull(30, 3);
  length_GP_state_long ~ weibull(30, 8); length_GP_state_short ~ weibull(30, 3);
  y ~ normal(by_year[year_ind] + by_region[region_ind] + by_state[state_ind]
             + regional[region_cell] + statewide[state_cell], s[17]);
}
