"""The numbers that tune `Adaptive`. A score is −2 log of a probability, so it is on the scale of χ²."""

import numpy as np

# A request, its outputs or a cache hold at most 32 MiB. A pass holds so many copies of a batch and of the Jacobian.
LARGEST_BATCH, COPIES = 2**22, 8
# A run, a table or an ensemble that is of no use is tried so often. A fifth of runs may then fail at little harm.
TRIES = 3
# A difference of scores, or a probability, that no one would notice.
NEGLIGIBLE = 1e-3

# Five runs leave a parabola two degrees of freedom. They lie this far apart, where most models are smooth.
TABLE_RUNS, FIRST_SPACING = 5, 1e-3
# A ripple of up to so many noise deviations counts as noise. A larger one is left for the data to resolve.
LARGEST_RIPPLE = 1.5
# A finite difference changes the outputs by these shares of the noise or the misfit, which outlasts unseen rounding.
CHANGE_OF_NOISE, CHANGE_OF_MISFIT = 0.2, 0.01
# It also clears the model's noise by this factor, for an error of 5%. Only that makes it longer than a tenth.
CLEARANCE, LONGEST_PLAIN_STEP = 30, 0.1
# A change of the first multiple of the noise is no chance. A run off by the second has crossed a jump, or is wrong.
AUDIBLE, SURPRISE = 4, 8
# A Jacobian that mispredicts by this share is measured again, so often at most, and after a clean fit only if small.
TOO_STALE, MOST_JACOBIANS, CHEAP_COLUMNS = 0.02, 6, 100

# A model is averaged once its noise is this share of the data's: from there on it blurs the ranking of supports.
NOISY = 0.1
# The runs at a trial point, and near the answer. The latter add under 1% to a like noise's variance.
REPEATS, PRECISE_REPEATS = 4, 160
# A regression moves so many parameters at most, by at most so much, in at least so many pairs of members.
LARGEST_ENSEMBLE, LONGEST_SPREAD, FEWEST_PAIRS = 120, 0.75, 12

# `screen="auto"` screens above so many parameters, or if a full Jacobian would leave the budget fewer runs.
SCREEN_ABOVE, RUNS_AFTER_A_JACOBIAN = 500, 60
# One column shows in a group's sum only with so many observations for each member. Groups under four save too little.
OBSERVATIONS_A_MEMBER, SMALLEST_GROUP = 12, 4
# So many groups are split, or competing supports fitted, side by side, which keeps a desktop's workers busy.
BATCH = 8
# A group likely hides a proxy at this share of an active column. Its other members cancel up to so many deviations.
CLOSELY, CANCELLING = 0.85, 2.7

# Occam's window: a support this far above the best has under 1% of its weight. A change must gain the margin.
WINDOW, MARGIN = 10.0, 0.3
# Best-first search ends after so many supports without gain: for the posterior, and for the next step.
PATIENCE, QUICK_PATIENCE = 100, 15
# Steps that lower the floor under θ. Fewer miss supports that are a quarter as large as the data.
ANNEALING_STEPS = 20
# Gibbs steps, enough for inclusion to within about 0.03, and the arithmetic after which the sampler ends early.
SAMPLER_STEPS, SAMPLER_WORK = 1500, 1e9
# A support this likely is fitted, so that any at 5% has been. The fine and the rough stage have at most so many fits.
LIKELY, MOST_FITS, MOST_ROUGH_FITS = 0.03, 60, 6
# Far away, a linear model is trusted to this share of a squared change. Fits that test it free so many terms in all.
LEEWAY, SWAP_COLUMNS = 0.02, 90

# Errors are learned only with so many observations to spare, since fewer cannot tell them from terms.
FEWEST_SPARE = 8
# The prior's cost of offsets and of a spike. It is less than a level's, as their marginal likelihood has its own.
OFFSET_COST, SPIKE_COST = 6, 3
# Learned errors may explain this many times what the first good fit left, and each χ² beyond costs so much.
CEILING, EXCESS_COST = 2, 5
# The spike's variance over the slab's is at most this, or the two would trade places.
LARGEST_SPIKE = 0.04
# No kind of reading is trusted beyond these shares of its stated variance, or of an estimated one.
QUIETEST, QUIETEST_ESTIMATED = 0.25, 1e-3
# The (memory, share of white noise) that drift may have, and the offsets as shares of the residuals' size.
DRIFTS = [(float(memory), 0.0) for memory in 1 - np.geomspace(0.75, 0.015, 9)]
DRIFTS += [(memory, white) for memory in (0.8, 0.92, 0.98) for white in (0.1, 0.35, 0.7)]
OFFSETS = np.geomspace(1 / 16, 2, 11)
# An outlier lies at least so many deviations out, and further than chance gives in this share of data sets.
NEAREST_OUTLIER, FALSE_OUTLIERS = 4.0, 1e-3

# A fit ends below this predicted reduction. It takes the next if no support is chosen, and the next in the fine stage.
TOLERANCES = 0.3, 0.01, 1e-4
# Moré's ratios of actual to predicted reduction: below the first the trust region shrinks, above the second it grows.
POOR_RATIO, GOOD_RATIO = 0.25, 0.75
# A step, or the end of an interval, gets so many trial points. A fit creeps if so many steps gain less than 1.
MOST_TRIALS, CREEPING_STEPS = 6, 20
# A fit of more columns than the first is worth secant updates. The others bound costs that grow with the columns.
SECANT_ABOVE, FEW_COLUMNS, MANY_COLUMNS = 3, 20, 64
# The default of `outer_iterations`.
MOST_ROUNDS = 500

# After a poor fit there are at most so many restarts, until the runs have doubled, or reached this many if more.
MOST_RESTARTS, RUNS_ANYWAY = 4, 600
# The shares of each series that are fitted in turn, and the runs across the prior from which a restart is chosen.
WINDOWS, SCOUTS = (0.2, 0.35, 0.6), 48
# A point lies in a minimum's basin if the Jacobian there predicts its residual to this share.
BASIN = 0.2
# A mean square this many times the noise's, or that share of the data's variation, calls for several restarts.
FAR_OFF = 10
# A fit explains little if it leaves this share of the data's variation, and of the start's residual.
LITTLE = 0.3
# Tests of the residual reject at the first level where that costs only runs, and at the second where it warns.
BY_CHANCE, RARITY = 0.01, 1e-4

# The probability of a finding, and of a warning. A finding's members have columns within this cosine.
SURE, RESEMBLING = 0.95, 0.5
# The most alternatives in a result, which a reader can still look through.
MOST_LISTED = 20
# The draws in a result, and those behind quantiles that have no formula, whose error is then 2% of a half-width.
MOST_DRAWS, QUANTILE_DRAWS = 1000, 4000
# The ends of so many intervals are run. One is stretched if too short by the first factor, by the second at a time.
MOST_ENDS, LEAST_STRETCH, MOST_STRETCH = 6, 1.15, 4.0
