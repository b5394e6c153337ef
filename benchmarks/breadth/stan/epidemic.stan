data {
  int M, P, N0, T, D; array[M] int N, EpidemicStart; vector[M] pop; array[M] matrix[T, P] X;
  vector[T] serial; array[M] matrix[T, T] fatality; array[D] int deaths;
}
parameters {
  real<lower=0> tau; vector<lower=0>[M] y; real<lower=0> phi, kappa; vector<lower=0>[M] mu;
  vector<lower=0>[P] alpha_hier; vector<lower=0>[M] ifr_noise;
}
model {
  vector[P] effects = log(1.05) / 6 - alpha_hier;
  vector[D] expected;
  int done = 0;
  for (m in 1:M) {
    int fitted = N[m] - EpidemicStart[m] + 1;
    vector[N[m]] reproduction = mu[m] * exp(X[m, 1:N[m]] * effects);
    vector[N[m]] infections = rep_vector(y[m], N[m]);
    real total = N0 * y[m];
    for (t in N0 + 1:N[m]) {
      infections[t] = (1 - total / pop[m]) * reproduction[t]
                      * dot_product(head(infections, t - 1), tail(serial, t - 1));
      total += infections[t];
    }
    expected[done + 1:done + fitted]
      = ifr_noise[m] * (fatality[m, EpidemicStart[m]:N[m], 1:N[m]] * infections);
    done += fitted;
  }
  tau ~ exponential(0.03); y ~ exponential(1 / tau); phi ~ normal(0, 5); kappa ~ normal(0, 0.5);
  mu ~ normal(3.28, kappa); alpha_hier ~ gamma(0.1667, 1); ifr_noise ~ normal(1, 0.1);
  deaths ~ neg_binomial_2(expected, phi);
}
