data { int T, K, S; vector[T] t, y; matrix[T, S] ramps; matrix[T, K] X; vector[K] sigmas; real tau; }
transformed data { matrix[T, 1 + S + K] design = append_col(t, append_col(ramps, X)); }
parameters { real k, m; vector[S] delta; vector[K] beta; real<lower=0> sigma_obs; }
model {
  k ~ normal(0, 5); m ~ normal(0, 5); delta ~ double_exponential(0, tau); beta ~ normal(0, sigmas);
  sigma_obs ~ normal(0, 0.5);
  y ~ normal_id_glm(design, m, append_row(k, append_row(delta, beta)), sigma_obs);
}
