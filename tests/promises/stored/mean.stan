data {
  int N;
  vector[N] y;
  vector<lower=0>[N] weights;
}
parameters {
  real mu;
}
model {
  for (n in 1:N) target += weights[n] * normal_lpdf(y[n] | mu, 3);
}
