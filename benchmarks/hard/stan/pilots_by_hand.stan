// The effects and their means are integrated out.
data { int N, n_groups, n_scenarios; array[N] int group_id, scenario_id; vector[N] y; }
transformed data {
  matrix[N, N] same_group, same_scenario;
  for (i in 1:N) for (j in 1:N) {
    same_group[i, j] = group_id[i] == group_id[j];
    same_scenario[i, j] = scenario_id[i] == scenario_id[j];
  }
}
parameters { vector<lower=0, upper=100>[3] s; }
model {
  matrix[N, N] shared = 200 + square(s[1]) * same_group + square(s[2]) * same_scenario;
  y ~ multi_normal(rep_vector(0, N), shared + diag_matrix(rep_vector(square(s[3]), N)));
}
