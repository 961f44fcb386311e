"""The numbers that tune `Adaptive`. A score is −2 log of a probability, so it is on the scale of χ²."""

import numpy as np

# A difference of scores, or a probability, that no one would notice.
NEGLIGIBLE = 1e-3

# --- Memory
# A request, its outputs or a cache hold at most so many numbers, which is 32 MiB.
LARGEST_BATCH = 2**22
# A pass holds so many copies of a batch and of the Jacobian.
COPIES = 8

# --- Runs that fail
# A run is tried so often. A fifth of all runs may then fail at little harm.
RUN_TRIES = 3
# A finite difference is tried so often, on alternate sides. Only in the first few is a large change doubted.
DIFFERENCE_TRIES = 9
SHORTENINGS = 3
# An ensemble in which too few members work is drawn so often, and narrows by half at every second try.
ENSEMBLE_TRIES = 6

# --- The model's own noise
# Five runs leave a parabola two degrees of freedom.
TABLE_RUNS = 5
# They lie this far apart, where most models are smooth. So many tables may follow, each a hundred times finer.
FIRST_SPACING = 1e-3
FINER_TABLES = 3
# A ripple of up to so many noise deviations counts as noise. A larger one is left for the data to resolve.
LARGEST_RIPPLE = 1.5
# A change of this many times the noise is no chance.
AUDIBLE = 4
# A run that is off by this many times the noise has crossed a jump, or is wrong.
SURPRISE = 8

# --- Finite differences
# One changes the outputs by these shares of the noise or of the misfit, which outlasts unseen rounding.
CHANGE_OF_NOISE = 0.2
CHANGE_OF_MISFIT = 0.01
# Many low counts say little together, so a share of all their noise would be a long step. This is in deviations.
CHANGE_OF_COUNTS = 0.3
# It also clears the model's noise by this factor, for an error of 5%.
CLEARANCE = 30
# Only that makes it longer than this.
LONGEST_PLAIN_STEP = 0.1
# The Jacobian is checked once the estimate has moved by this χ², and a noisy model's by the second.
MOVED = 25
MOVED_FAR = 100
# One that mispredicts by this share is measured again, so often at most.
TOO_STALE = 0.02
MOST_JACOBIANS = 6
# After a clean fit, that is done only for up to so many columns.
CHEAP_COLUMNS = 100

# --- Noisy models
# A model is averaged once its noise is this share of the data's: from there on it blurs the ranking of supports.
NOISY = 0.1
# The runs at a trial point.
REPEATS = 4
# The runs near the answer, which add under 1% to a like noise's variance.
PRECISE_REPEATS = 160
# A regression moves so many parameters at most, by at most so much, in at least so many pairs of members.
LARGEST_ENSEMBLE = 120
LONGEST_SPREAD = 0.75
FEWEST_PAIRS = 12
# It is made so often at most, until its spread suits the model.
SPREADS_TRIED = 3
# So much is kept of a slope that may be all error.
LEAST_KEPT = 0.02

# --- Screening
# `screen="auto"` screens above so many parameters, or if a full Jacobian would leave the budget fewer runs.
SCREEN_ABOVE = 500
RUNS_AFTER_A_JACOBIAN = 60
# One column shows in a group's sum only with so many observations for each member.
OBSERVATIONS_A_MEMBER = 12
# Smaller groups save too little.
SMALLEST_GROUP = 4
# So many groups are run side by side, which keeps a desktop's workers busy.
GROUPS_AT_ONCE = 8
# Splitting leaves so many runs of the budget for a step to what it has found.
RUNS_FOR_A_STEP = 3
# A group likely hides a proxy at this share of an active column.
CLOSELY = 0.85
# Its other members cancel up to so many deviations of that.
CANCELLING = 2.7

# --- Supports
# Occam's window: a support this far above the best has under 1% of its weight.
WINDOW = 10.0
# What a change of support must gain.
MARGIN = 0.3
# Best-first search ends after so many supports without gain: for the posterior, for the next step, and after a part
# of the error model has been switched.
PATIENCE = 100
QUICK_PATIENCE = 15
SWITCH_PATIENCE = 2
# Among large supports the search for the next step is less patient, so that its last tries take only this arithmetic.
SEARCH_WORK = 1e8
# A search also starts from the end of forward selection, if that adds more terms than this.
LONG_LEAP = 8
# Steps that lower the floor under θ. Fewer miss supports that are a quarter as large as the data.
ANNEALING_STEPS = 20
# Under a penalty, the estimate and a learned level are updated in turn so often.
LEVEL_ROUNDS = 3
# Gibbs steps, enough for inclusion to within about 0.03, and the arithmetic after which the sampler ends early.
SAMPLER_STEPS = 1500
SAMPLER_WORK = 1e9
# A table of fewer moves is worked out whole.
SMALL_TABLE = 1000
# A parameter is near a bound within so many deviations. More than so many of those are cut off one by one.
NEAR_A_BOUND = 3
MOST_NEAR_BOUNDS = 40
# A support this likely is fitted, so that any at 5% has been.
LIKELY = 0.03
# The fine and the rough stage have at most so many fits.
MOST_FITS = 60
MOST_ROUGH_FITS = 6
# So many likely supports, or doubtful swaps, are fitted side by side.
FITS_AT_ONCE = 8
SWAPS_AT_ONCE = 3
# Far away, a linear model is trusted to this share of a squared change. Fits that test it free so many terms in all.
LEEWAY = 0.02
SWAP_COLUMNS = 90

# --- Errors
# They are learned only with so many observations to spare, since fewer cannot tell them from terms.
FEWEST_SPARE = 8
# The prior's cost of offsets and of a spike. It is less than a level's, as their marginal likelihood has its own.
OFFSET_COST = 6
SPIKE_COST = 3
# Learned errors may explain this many times what the first good fit left, and each χ² beyond costs so much.
CEILING = 2
EXCESS_COST = 5
# The spike's variance over the slab's is at most this, or the two would trade places.
LARGEST_SPIKE = 0.04
# No kind of reading is trusted beyond these shares of its stated variance, or of an estimated one.
QUIETEST = 0.25
QUIETEST_ESTIMATED = 1e-3
# The (memory, share of white noise) that drift may have.
DRIFTS = [(float(memory), 0.0) for memory in 1 - np.geomspace(0.75, 0.015, 9)]
DRIFTS += [(memory, white) for memory in (0.8, 0.92, 0.98) for white in (0.1, 0.35, 0.7)]
# The sizes that offsets may have, as shares of the residuals' size; and the factors that then refine the best.
OFFSETS = np.geomspace(1 / 16, 2, 6)
FINER_OFFSETS = 2 ** np.linspace(-0.4, 0.4, 5)
# The factors that series may share.
MOST_FACTORS = 3
# The prior's cost of their curvature. It is small, since the square's marginal likelihood has its own.
CURVATURE_COST = 2
# An outlier lies at least so many deviations out, and further than chance gives in this share of data sets.
NEAREST_OUTLIER = 4.0
FALSE_OUTLIERS = 1e-3
# The variances' fixed point is iterated at most so often.
VARIANCE_STEPS = 12

# --- The local fit
# It ends below these predicted reductions, in the rough and in the fine stage.
TOLERANCES = 0.3, 0.01
TOLERANCES_WITHOUT_CHOICE = 0.01, 1e-4
# Moré's ratios of actual to predicted reduction: below the first the trust region shrinks, above the second it grows.
POOR_RATIO = 0.25
GOOD_RATIO = 0.75
# A step, or the end of an interval, gets so many trial points.
MOST_TRIALS = 6
# A fit creeps if so many steps gain less than 1.
CREEPING_STEPS = 20
# A fit of more columns than this is worth secant updates.
SECANT_ABOVE = 3
# Before more than MANY_COLUMNS are measured again, so many pairs of runs show whether that is needed. It is if the
# mode would shift by this many deviations in any direction, or the effect of a draw is mispredicted by this share.
PROBES = 6
USEFUL_SHIFT = 0.5
SPREAD_ERROR = 0.2
# These bound the costs that grow with the columns.
FEW_COLUMNS = 20
MANY_COLUMNS = 64
# The default of `outer_iterations`.
MOST_ROUNDS = 500

# --- Parameters that act in steps
# One does if a move that should change the outputs by this share of a noise deviation changes nothing.
FLAT_CHANGE = 0.1
# More than so many are taken for inputs that are rounded, which is noise.
MOST_STEPPED = 4
# A scan begins with so many runs across the prior, or after a poor fit so many, and reaches so many deviations out.
FIRST_SCAN = 16
WIDE_SCAN = 128
SCAN_REACH = 4.0
# It halves each gap that leaves this share of the posterior in doubt, in at most so many batches.
SCAN_DOUBT = 0.05
MOST_BISECTIONS = 14
MOST_SCANS = 8

# --- Starts
# A start that is drawn from the prior has at most so many active parameters.
TERMS_OF_A_DRAW = 6
# After a poor fit there are at most so many restarts, until the runs have doubled, or reached this many if more.
MOST_RESTARTS = 4
RUNS_ANYWAY = 600
# The shares of each series that are fitted in turn.
WINDOWS = 0.2, 0.35, 0.6
# The runs across the prior from which a restart is chosen.
SCOUTS = 48
# A point lies in a minimum's basin if the Jacobian there predicts its residual to this share.
BASIN = 0.2
# A mean square this many times the noise's, or that share of the data's variation, calls for several restarts.
FAR_OFF = 10
# A fit of replicates is poor only if its means are off by this many times the variance that their scatter gives.
LACK_OF_FIT = 2
# A fit explains little if it leaves this share of the data's variation, and of the start's residual.
LITTLE = 0.3
# Under an estimated noise, one that leaves this share is poor.
MOSTLY = 0.7
# Tests of the residual reject at the first level where that costs only runs, and at the second where it warns.
BY_CHANCE = 0.01
RARITY = 1e-4

# --- The answer
# The probability of a finding, and of a warning.
SURE = 0.95
# A finding's members have columns within this cosine.
RESEMBLING = 0.5
# The most alternatives in a result, which a reader can still look through.
MOST_LISTED = 20
# The draws in a result.
MOST_DRAWS = 1000
# Those behind quantiles that have no formula, whose error is then 2% of a half-width; and the fewest for a component.
QUANTILE_DRAWS = 4000
FEWEST_DRAWS = 8
# A field's draw is moved back so often at most. The noise's variance is then taken for this share of its excess χ².
MOST_SMOOTHER_STEPS = 10
SMOOTHER_DAMPING = 0.05
# After so many steps, each further one keeps only this share of its distance from the estimate.
PLAIN_SMOOTHER_STEPS = 3
DRAWN_IN = 0.8
# The ends of so many intervals are run. One is stretched if too short by the first factor, by the second at a time.
MOST_ENDS = 6
LEAST_STRETCH = 1.15
MOST_STRETCH = 4.0

# --- Places
# A patch's places, and those beside it, also differ one by one by this share of the slab's deviation.
UNEVENNESS = 0.25
# A place beside a patch counts as changed once it has moved by this share of that deviation.
CLEARLY_MOVED = 0.5
# So many patches are scored with their unevenness, of which half are drawn from down to this rank.
SHORTLIST = 24
DEEPEST_RANK = 200
# The ranges that a smooth background, and a field that is not sparse, may have, as shares of the places' diameter.
BACKGROUND_RANGES = 0.1, 0.25, 0.6
FIELD_RANGES = 0.03, 0.1, 0.25, 0.6
# The prior's cost of a smooth background, and its largest variance.
BACKGROUND_COST = 8
LARGEST_BACKGROUND = 1.0
# The sampler's sweeps between two choices of the errors, and for a step. One visits at most so many terms.
SWEEPS_OF_A_SEARCH = 3
SWEEPS_OF_A_STEP = 6
TERMS_OF_A_SWEEP = 8
# For the answer there are so many chains. Their sweeps are this many over the parameters, within these limits.
CHAINS = 4
SWEPT_PARAMETERS = 6000
SWEEPS_OF_THE_ANSWER = 40, 600
# The supports that a step's mean is taken over. A parameter that under this share of them move stays where it is.
SUPPORTS_OF_A_MEAN = 20
RARELY = 0.06
# The search keeps to lone terms if they have this share of the posterior.
LONE_ENOUGH = 0.8
# Before any step, the noise's variance is held above the misfit over this.
FIRST_RESOLUTION = 200
# A learned level under this many times that floor was set by it.
NEAR_THE_FLOOR = 1.5
# A step has gone as predicted if it missed by under this χ². Otherwise these shares of it are tried too.
SMALL_MISS = 30
SHORTER_STEPS = 0.6, 0.3
# So many further runs may take the curvature out of a step.
MOST_CORRECTIONS = 3
# The Jacobians after the first.
MOST_MAPPING_JACOBIANS = 5
# On a line, a finding takes in the places that are this likely.
# Elsewhere it leaves out those under this share of its level.
POSSIBLY = 0.1
FAINT = 1 / 3
