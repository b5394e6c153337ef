// The Dirichlet priors are uniform, so the simplexes need no statement.
data { int M, V, K; array[M] vector[V] bags; }
parameters { array[M] simplex[K] theta; array[K] simplex[V] phi; }
model {
  matrix[V, K] words;
  for (k in 1:K) words[:, k] = phi[k];
  for (m in 1:M) target += dot_product(bags[m], log(words * theta[m]));
}
