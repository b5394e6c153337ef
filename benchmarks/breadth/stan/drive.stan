data { int N; vector[N] u, v; array[2] vector[2] alpha; }
parameters { simplex[2] theta1, theta2; positive_ordered[2] phi, lambda; }
model {
  vector[N] emitted1 = log(phi[1] * lambda[1]) - phi[1] * u - lambda[1] * v;
  vector[N] emitted2 = log(phi[2] * lambda[2]) - phi[2] * u - lambda[2] * v;
  real stay1 = log(theta1[1]), leave1 = log(theta1[2]), leave2 = log(theta2[1]), stay2 = log(theta2[2]);
  real in1 = emitted1[1], in2 = emitted2[1];
  for (t in 2:N) {
    real next1 = emitted1[t] + log_sum_exp(in1 + stay1, in2 + leave2);
    in2 = emitted2[t] + log_sum_exp(in1 + leave1, in2 + stay2);
    in1 = next1;
  }
  theta1 ~ dirichlet(alpha[1]); theta2 ~ dirichlet(alpha[2]);
  phi ~ normal([0, 3]', 1); lambda ~ normal([0, 3]', 1);
  target += log_sum_exp(in1, in2);
}
