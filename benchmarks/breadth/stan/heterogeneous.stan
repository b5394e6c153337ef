functions {
  int positives(array[] int y) {
    int n = 0;
    for (value in y) n += value > 0;
    return n;
  }
}
data { int M, T; array[M] int y; }
transformed data {
  int C = positives(y);
  array[M] int order = sort_indices_desc(y);
  array[C] int seen = order[1:C];
  array[M - C] int unseen = order[C + 1:M];
  array[C] int detections = y[seen];
}
parameters { real<lower=0, upper=1> omega, mean_p; real<lower=0, upper=5> sigma; vector[M] eps_raw; }
model {
  vector[M] logits = logit(mean_p) + sigma * eps_raw;
  eps_raw ~ std_normal();
  detections ~ binomial_logit(T, logits[seen]);
  target += C * log(omega) + sum(log(1 - omega + omega * exp(-T * log1p_exp(logits[unseen]))));
}
