data { int N, J; array[N] int child, above; vector[N] slope, threshold; }
parameters { vector[J] theta; }
model { theta ~ normal(0, 36); above ~ bernoulli_logit(slope .* (theta[child] - threshold)); }
