data { int T, K; matrix[T, K] x; vector[T] y; }
parameters { real bias; vector[K] weight; real<lower=0> drift_scale; vector[T] drift; real<lower=0> noise_scale; }
model {
  bias ~ normal(0, 10); weight ~ normal(0, 0.1);
  drift_scale ~ lognormal(-20, 5); drift ~ normal(0, drift_scale); noise_scale ~ lognormal(-5, 5);
  y ~ normal_id_glm(x, bias + cumulative_sum(drift), weight, noise_scale);
}
