data { int nobs, nsite; array[nobs] int obs, obssite; }
parameters { real mu_alpha; real<lower=0, upper=5> sd_alpha; vector[nsite] alpha; }
model { mu_alpha ~ normal(0, 10); alpha ~ normal(mu_alpha, sd_alpha); obs ~ poisson_log(alpha[obssite]); }
