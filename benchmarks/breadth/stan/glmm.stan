data { int n; vector[n] year; array[n] int C; }
transformed data { matrix[n, 3] x = append_col(year, append_col(year .^ 2, year .^ 3)); }
parameters {
  real<lower=-20, upper=20> alpha; vector<lower=-10, upper=10>[3] b; real<lower=0, upper=5> s;
  vector[n] eps;
}
model { eps ~ normal(0, s); C ~ poisson_log(alpha + x * b + eps); }
