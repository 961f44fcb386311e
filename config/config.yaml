# The paper's settings. config/schema.yaml says what each may be.

# The folder that receives data/generated/, results/ and figures/.
output: .
# Each experiment runs `seeds` seeds, counting from this one. Figures 1-7 show this one.
first_seed: 0
# The first seed is a job of its own. The others share jobs, since a short run costs less than starting Python.
seeds_per_job: 10

linear:
  seeds: 20
  data:
    dim: 300
    observations: 30
    support: [20, 113, 161, 248]
    values: [0.8, 1.02, 0.53, 0.78]
    noise_variance: 0.01
  prior_variance: 0.1
  ensemble: {size: 300, steps: 30, step_size: 0.5, outer_iterations: 10, scale: 1.0}
  interval_round: 8
  lasso: {folds: 10}
  vias: {b: 0.1, s: -0.495, iterations: 40}
  # The same experiment with more data, on which convergence and the sweep over r are also run.
  tall: {observations: 100, outer_iterations: 30, r_from: 0.1, r_to: 2.0, r_count: 20}
  # The iterations that the authors' scripts run on their two data sets, where they differ from the above.
  published:
    linear: {outer_iterations: 6, vias_iterations: 50}
    linear_tall: {outer_iterations: 19, ias_outer_iterations: 19}

transport:
  seeds: 20
  data:
    modes: 30
    points: 21
    support: [0, 2, 5, 30, 32, 35]
    values: [1.2, 1.2, -1.2, -0.6, -1.2, 0.6]
    noise_variance: 0.01
  prior_variance: 0.04
  ensemble: {size: 100, steps: 20, step_size: 0.5, outer_iterations: 3, scale: 1.0}

darcy:
  seeds: 10
  data:
    modes: 20
    nodes: 15
    support: [1, 7, 132, 216, 294, 385]
    values: [0.2, 0.3, 0.1, -0.1, -0.2, -0.1]
    noise_variance: 0.01
  prior_variance: 0.1
  ensemble: {size: 400, steps: 30, step_size: 0.5, outer_iterations: 6, scale: 1.0}
  # Adaptive also solves the model with its outputs rounded to this many significant digits.
  rounded_digits: 5

# Two examples that are not the paper's.
lorenz:
  seeds: 10
  # The noise's deviation is `noise_share` of each variable's root mean square.
  data: {windows: 400, duration: 0.05, noise_share: 0.01}
  prior_variance: 100.0

diabetes:
  seeds: 20
  data: {test_share: 0.25}
  prior_variance: 100.0
  lasso: {folds: 10}

# The studies of Adaptive. `hazards` is the robustness benchmark.
studies:
  hazards: {seeds: 20}
  lorenz96:
    seeds: 20
    sites: 20
    forcing: 4.0
    duration: 60.0
    # noise_cov is the covariance of so many runs with no extra forcing.
    noise_runs: 400
    prior_variance: 4.0
    ensemble: {size: 100, steps: 10, step_size: 0.5, outer_iterations: 3, scale: 1.0}
  scaling: {seeds: 5, observations: 2000, dims: [100, 200, 500, 1000, 2000, 5000]}
