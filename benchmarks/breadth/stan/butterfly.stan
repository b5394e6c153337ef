data { int J, K, n, S; matrix[n, J] X; }
transformed data {
  // For each species, these count the sites with a detection, and the hits and misses there.
  vector[n] occupied = rep_vector(0, n), hits = X * rep_vector(1, J), misses;
  for (i in 1:n) for (j in 1:J) occupied[i] += X[i, j] > 0;
  misses = K * occupied - hits;
}
parameters {
  real alpha, beta; real<lower=0, upper=1> Omega; real<lower=-1, upper=1> rho_uv;
  vector<lower=0>[2] sigma_uv; array[S] vector[2] uv;
}
model {
  vector[S] occupancy = alpha + to_vector(uv[:, 1]), detection = beta + to_vector(uv[:, 2]);
  vector[S] there = log_inv_logit(occupancy), missed = log1m_inv_logit(detection);
  vector[S] blank = there + log_sum_exp(K * missed, -occupancy);
  alpha ~ cauchy(0, 2.5); beta ~ cauchy(0, 2.5); Omega ~ beta(2, 2); sigma_uv ~ cauchy(0, 2.5);
  target += beta_lpdf(0.5 * (1 + rho_uv) | 2, 2);
  uv ~ multi_normal_cholesky([0, 0]', diag_pre_multiply(sigma_uv, [[1, 0], [rho_uv, sqrt(1 - square(rho_uv))]]));
  target += n * log(Omega) + dot_product(occupied, there[1:n]) + dot_product(J - occupied, blank[1:n])
            + dot_product(hits, detection[1:n]) + dot_product(hits + misses, missed[1:n]);
  target += sum(log(1 - Omega + Omega * exp(J * blank[n + 1:S])));
}
