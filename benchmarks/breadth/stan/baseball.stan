data { int N; array[N] int at_bats, hits; }
parameters { real<lower=0, upper=1> m; real<lower=1> kappa; vector<lower=0, upper=1>[N] phi; }
model {
  kappa ~ pareto(1, 1.5); phi ~ beta(kappa * m, kappa * (1 - m));
  hits ~ binomial(at_bats, phi);
}
