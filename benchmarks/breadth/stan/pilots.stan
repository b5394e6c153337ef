data { int N, n_groups, n_scenarios; array[N] int group_id, scenario_id; vector[N] y; }
parameters { vector[2] mu; vector<lower=0, upper=100>[3] s; vector[n_groups] a; vector[n_scenarios] b; }
model {
  mu ~ std_normal(); a ~ normal(10 * mu[1], s[1]); b ~ normal(10 * mu[2], s[2]);
  y ~ normal(a[group_id] + b[scenario_id], s[3]);
}
