data { int I, J; array[I, J] int y; }
parameters { real mu; vector<lower=0>[3] s; vector[J] theta; vector<lower=0>[I] a; vector[I] b; }
model {
  mu ~ normal(0, 5); s ~ cauchy(0, 2);
  theta ~ normal(0, s[1]); a ~ lognormal(0, s[2]); b ~ normal(mu, s[3]);
  for (i in 1:I) y[i] ~ bernoulli_logit(a[i] * (theta - b[i]));
}
