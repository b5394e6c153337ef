data { int n, d; array[n] int y; matrix[n, d] x; real scale_global; }
parameters { real intercept; vector[d] z; vector<lower=0>[d] l; real<lower=0> tau, c; }
model {
  vector[d] squares = square(l);
  intercept ~ normal(0, 5); z ~ std_normal(); l ~ cauchy(0, 1);
  tau ~ cauchy(0, 2 * scale_global); c ~ inv_gamma(50, 50);
  y ~ bernoulli_logit_glm(x, intercept, tau * z .* sqrt(4 * c * squares ./ (4 * c + square(tau) * squares)));
}
