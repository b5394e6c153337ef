data { int I, J; array[I, J] int y; }
parameters { real mu; vector<lower=0>[3] s; vector[J] z_theta; vector[I] z_a; vector[I] b; }
transformed parameters { vector[J] theta = s[1] * z_theta; vector[I] a = exp(s[2] * z_a); }
model {
  mu ~ normal(0, 5); s ~ cauchy(0, 2);
  z_theta ~ std_normal(); z_a ~ std_normal(); b ~ normal(mu, s[3]);
  for (i in 1:I) y[i] ~ bernoulli_logit(a[i] * (theta - b[i]));
}
