"""Every tuned constant of the fits under the prior, with its purpose and its evidence.

They were chosen for coverage first, and then for error. The evidence is from
`python -m bench.studies constants`, which halves and doubles each one on problems in which it acts,
with `confounding="any"` for all but the constants that only the default has.
"Half: 0.92, 0.89, 1.00" gives the uniform band's coverage, and then its width and the error as
multiples of those at the value here. "Flat" means that neither change moves the coverage by more
than 0.015, or the width or the error by more than 3%.

The coverage at these values, on each family of problems:

    curves 0.97    small samples 0.96    weak instruments 1.00    regression 0.96
    a gap 1.00     Cauchy x 1.00         a rare outcome 0.96      cluster instruments 0.93
    surfaces 1.00  local fits 1.00       quantiles 1.00           single index 1.00
"""

import math

# The regressors' splines. They must be so rich that the prior alone decides the smoothness.

# Knots on the central quantiles, and the rows that each needs. Flat on curves and small samples.
CENTRAL_KNOTS = 20
ROWS_PER_KNOT = 10
# Further knots at these quantiles of each tail, so that far rows do not bend the centre, and the
# rows that must lie beyond one. Flat on curves, whose outer 2% are not judged.
TAIL_KNOTS = (0.002, 0.008)
ROWS_BEYOND_KNOT = 5
# A regression resolves more detail, and has this × n^(1/4) knots up to a limit. Flat on regression.
REGRESSION_KNOT_FACTOR = 6.0
MOST_REGRESSION_KNOTS = 100
# So does an exogenous regressor that interacts in threes, with its own factor and limit. Detail
# that its spline misses would pass for an interaction: on `simulate.demand` at 10,000 rows, the
# central knots alone give about seven times the error.
EXOGENOUS_KNOT_FACTOR = 3.0
MOST_EXOGENOUS_KNOTS = 40
# A gap in x is cut into pieces, so that the band can widen there: this many for each length of the
# central range, up to a limit. Flat on a gap.
GAP_PIECES_PER_RANGE = 2 * math.pi
MOST_GAP_PIECES = 4

# Ties in a regressor. These are definitions, and were not tuned unless evidence is given.

# It is discrete if it has at most so many values, and so many rows or clusters for each.
MOST_DISCRETE_VALUES = 100
UNITS_PER_DISCRETE_VALUE = 5
# Otherwise a value is a mass point if the knots that fall on it span this share of the rows. Its
# slope is the mean one over the nearest rows, of which it takes at least the second share.
LEAST_MASS = 0.02
SHARE_BESIDE_MASS = 0.22
# In the prior's scales, a mass at an end weighs at most this times the other rows. With much less,
# the band misses g = √x at zero. With much more, it balloons beside the mass.
END_MASS_RATIO = 0.5
# A heap has at least so many rows, this share of them, and this times as many as its neighbours.
LEAST_HEAP_ROWS = 10
LEAST_HEAP_SHARE = 0.005
HEAP_PROMINENCE = 3.0

# Interactions, which are coarser because the posterior's cost is cubic in the functions.

# The most variables that interact in pairs. It is a limit on cost, and was not tuned.
MOST_INTERACTING = 6
# The most groups that each get a free slope when the formula does not ask for one, and the least
# concentration parameter that the worst identified slope must then have. Beyond either the slopes
# are shrunk to their mean. Neither was tuned.
MOST_FREE_SLOPES = 12
LEAST_SLOPE_CONCENTRATION = 4
# The most functions in all of a side's pairs, and segments on one axis. Flat on surfaces.
INTERACTION_BUDGET = 450
MOST_INTERACTION_SEGMENTS = 9
# Rows for each function in the regressors' pairs. Surfaces, half: 1.00, 1.08, 1.11.
ROWS_PER_INTERACTION = 4
# Rows for each function in a pair of excluded instruments. Surfaces, double: 1.00, 1.19, 1.16.
ROWS_PER_INSTRUMENT_PAIR = 3
# The most variables that interact in threes, the rows for each function in those terms, the most
# such functions, and the segments that the pairs then keep. They are limits on cost, and were not
# tuned.
MOST_IN_THREES = 4
ROWS_PER_THREE_WAY = 3
THREE_WAY_BUDGET = 520
SEGMENTS_BESIDE_THREES = 5
# In a window with fewer rows, a local fit is additive: they could not hold an interaction's
# functions. It was not tuned.
FEWEST_ROWS_FOR_LOCAL_INTERACTIONS = 60

# The instrument functions. More of them bring information, and many-instrument bias.

# An instrument's spline has (rows or clusters)^power segments, up to a limit. On curves the limit
# is flat, and the power 0.2 gives 0.98, 1.11, 1.02, and 0.4 gives 0.97, 0.91, 0.98.
INSTRUMENT_SEGMENT_POWER = 0.3
MOST_INSTRUMENT_SEGMENTS = 24
# The functions kept are this × μ, where μ² is the concentration parameter. That bounds the bias in
# standard errors. Weak instruments, half: 1.00, 1.55, 1.12; double: 0.99, 0.72, 0.84.
FUNCTIONS_PER_MU = 1.5
# For each endogenous regressor, this many beyond its line are kept however weak they are. Weak
# instruments, double: 1.00, 0.95, 0.98.
SPARE_FUNCTIONS = 2
# Rows or clusters for each function. Cluster instruments, double: 0.95, 1.13, 1.00.
UNITS_PER_INSTRUMENT = 3
# A design effect D divides the functions by D, but by no more than this × √D. Cluster instruments,
# half: 0.88, 0.93, 1.00; double: 0.93, 1.04, 1.02.
DESIGN_EFFECT_CAP = 2.5
# smooth_iv uses the leave-out fit from this many excluded instruments or dummies, and this many for
# each endogenous column. Neither was tuned: keeping them all has a cost cubic in their number.
MANY_INSTRUMENTS = 100
INSTRUMENTS_PER_INDEX = 4

# The prior of a smooth term. Its amplitude τ is in standard deviations of the outcome.

# τ's geometric grid. Flat on curves.
LEAST_AMPLITUDE = 10**-3.5
MOST_AMPLITUDE = 10**0.5
AMPLITUDE_COUNT = 33
# τ has the weight LINEAR_WEIGHT + τ² / (τ² + TYPICAL_AMPLITUDE²), so a nearly straight g is
# possible but must be shown. On curves the amplitude is flat, and the weight gives, half: 0.97,
# 1.04, 1.02; double: 0.97, 0.96, 0.98.
TYPICAL_AMPLITUDE = 0.4
LINEAR_WEIGHT = 0.025
# Of the two squared-exponential kernels, in standard deviations of x. Curves, half: 0.98, 1.11,
# 1.05; double: 0.96, 0.97, 0.99.
LENGTH_SCALES = (1.5, 6.0)
# A parabola's share in the smoothest spline's prior. With a pure parabola, curves give 0.96, 0.94,
# 0.98.
PARABOLA_SHARE = 0.7
# Beyond so many robust standard deviations, x counts only logarithmically, so that an outlier sets
# no scale. Cauchy x, half: 1.00, 0.80, 0.59; double: 1.00, 1.25, 1.39.
FAR_TAIL = 4.0

# The posterior.

# Rounds in which the pilot estimate updates the errors' variance. Flat on curves.
PILOT_ROUNDS = 3
# Sweeps over several terms' mixtures, and the amplitude from which they start. On surfaces one
# sweep gives 0.94, 1.29, 1.50, six change nothing, and the amplitude is flat.
SWEEPS = 3
STARTING_AMPLITUDE = 10**-0.5
# With more parts, what each one's mixture changes is found in its own coefficients alone. That is a
# limit on cost: the two ways agree as the sweeps converge.
MOST_PARTS_IN_FULL = 6
# The moments' robust covariance gets half the weight when it has this many degrees of freedom for
# each moment, and the identity gets the rest. A rare outcome, half: 0.94, 0.96, 1.03.
DF_PER_MOMENT = 30
# The level at which the small-sample factor matches Student's t. It is the bands' default level.
STUDENT_LEVEL = 0.95
# A J test with fewer residual degrees of freedom is not reported. It is half of one moment.
FEWEST_SPARE_MOMENTS = 0.5

# Borrowing from the regression, under generic confounding. These were tuned together on random
# problems, for the least width at which steps and hidden shapes are still covered. On 300 of those
# the band covers 0.950. The others that were tried are flat, and these are not:
#
#                                half                double
#     OWN_POSTERIOR_WEIGHT       0.960, 1.01, 0.98   0.917, 0.96, 1.05
#     DIFFERENCE_SHARE           0.937, 0.95, 1.00   0.957, 1.15, 1.00
#     BORROWED_BIAS_MULTIPLIER   0.917, 0.88, 1.00   0.980, 1.20, 1.00
#     FULLY_SHOWN_PROBABILITY    0.953, 1.04, 1.01   0.920, 0.89, 0.99
#     SHOWN_POWER                0.920, 0.90, 0.99   0.967, 1.07, 1.01
#     SMOOTHNESS                 0.933, 0.97, 0.99   0.950, 1.03, 1.00
#     LIKELIEST_BEND_SIZE        0.930, 0.95, 1.00   0.953, 1.03, 1.01
#     BEND_SIZE_RISE             0.930, 0.95, 0.99   0.977, 1.09, 1.02
#     SHAPE_COUNT                0.933, 0.93, 1.01   0.933, 0.98, 1.00

# The weight of the instruments' own posterior in the mixture. More gives more error where the
# regression is right, and less fails where the confounding is rough.
OWN_POSTERIOR_WEIGHT = 0.3
# The share of the two posteriors' difference that counts as a bias. The mixture's own variance
# would give √(0.3 × 0.7) = 0.46, which covers too seldom under rough confounding.
DIFFERENCE_SHARE = 0.65
# The multiple of the joint posterior's squared regularisation bias. As in a regression, that
# gathers at g's sharpest features. With one, steps are covered less than 90% of the time.
BORROWED_BIAS_MULTIPLIER = 1.25
# A coefficient's error at a kink, over the spline's second difference there. With none, the band
# for the slope of |x| covers a quarter of the time.
KINK_SHARE = 0.7
# How far from an end the slope may steepen undetected, in knot spacings. With none, the average
# derivative of sin 4x × log x is covered half the time.
END_KINK_REACH = 0.5
# The most that this adds, in the end's own standard errors. With one, that covers three quarters.
MOST_END_KINK = 2.0
# In the instruments' own posterior, an amplitude's weight falls as this power of its ratio to the
# regression's. With a lower power, large bends are fitted to moments that the J test rejects.
CEILING_STEEPNESS = 8.0
# The J statistic widens the band once it exceeds its mean by so many standard deviations.
CHANCE_DEVIATIONS = 1.0

# The joint prior; `confounding.py` has its notation. The regression shows all of g's bends with
# this probability. Otherwise the share that it shows is this power of a uniform number.
FULLY_SHOWN_PROBABILITY = 0.35
SHOWN_POWER = 1.25
# If the bends are attenuated, any other confounding is slight with this probability. The slopes of
# slight and of usual confounding have these standard deviations, in those of y for each one of x.
SLIGHT_CONFOUNDING_PROBABILITY = 0.7
SLIGHT_CONFOUNDING = 0.07
USUAL_CONFOUNDING = 0.6
# The powers of the frequency that divide the rough process' variances, from a Brownian motion to
# nearly a parabola, and their weights.
SMOOTHNESS = (-1.0, 0.0, 1.5, 4.5)
SMOOTHNESS_WEIGHTS = (4.0, 3.0, 2.0, 2.0)
# Neither of θ's and η's amplitudes is more than this times the other.
MOST_AMPLITUDE_RATIO = 50.0
# The geometric grid of the larger one, in standard deviations of the outcome.
MOST_BEND_SIZE = 2.5
BEND_SIZE_STEP = 1.7
BEND_SIZE_COUNT = 11
# The weight of θ's amplitude rises as one power of it to the likeliest, and then falls as another.
LIKELIEST_BEND_SIZE = 0.4
BEND_SIZE_RISE = 0.5
BEND_SIZE_FALL = 0.75

# Limits on the joint posterior's cost: the shapes, over all scales; the least weight of a member
# that the instruments update, over the largest; and the combinations of the instruments' spare
# moments that do so, which are at least so many, and one for every so many bends.
SHAPE_COUNT = 128
NEGLIGIBLE_WEIGHT = 0.01
SPARE_MOMENTS_USED = 12
BENDS_PER_SPARE_MOMENT = 4
# Floors that keep its weights finite: for var(u) / var(ε), and for the errors' standard deviation
# over the outcome's.
LEAST_VARIANCE_RATIO = 1.02
LEAST_NOISE = 1e-4

# Multiples of a bias term in the covariance. They change no estimate.

# Of the squared regularisation bias in a regression. That gathers at g's sharpest features, where a
# prior that is the same everywhere understates it. Half: 0.92, 0.89; double: 0.98, 1.17.
REGRESSION_BIAS_MULTIPLIER = 2.0
# Of that in a local fit, whose few rows often pass for a plane. Half: 1.00, 0.76; double: 1.00,
# 1.36.
LOCAL_BIAS_MULTIPLIER = 2.0
# Of that at the quantiles 0 and 1; at the median it is one. Half: 0.98, 0.89; double: 1.00, 1.16.
TAIL_BIAS_MULTIPLIER = 2.0
# Of the many-instrument bias from pairs of dependent rows, whose errors can be more correlated than
# a row's own. Cluster instruments, half: 0.91, 0.92; double: 0.94, 1.20.
BETWEEN_CLUSTER_BIAS_MULTIPLIER = 2.0

# Quantile curves. The evidence is from the quantiles 0.1, 0.5 and 0.9 of a skewed error.

# For the mean fit that starts them, y is winsorised this far beyond its outer deciles, in units of
# the distance between those. For a normal y that is 5.1σ. Flat.
WINSOR_DISTANCE = 1.5
# The multiple of Hall and Sheather's share of the rows that the smoothed indicator spans. Half:
# 0.95, 0.90, 1.06; double: 1.00, 1.13, 0.98.
QUANTILE_BANDWIDTH_FACTOR = 1.5
# The Jacobian's window, in bandwidths. A narrow one's noise passes for information. Half: 0.98,
# 1.09, 1.10; double: 0.99, 1.01, 0.93.
JACOBIAN_WIDENING = 2.0
# How many bandwidths that window moves toward the tail at the quantiles 0 and 1, where the density
# is thinner. Half: 0.98, 0.89, 0.96; double: 1.00, 1.37, 1.07.
JACOBIAN_SHIFT = 1.2
# A floor for the density, in units of the residuals' scale, so that a category with no row near the
# curve can return to it. Flat.
LEAST_DENSITY = 0.01
# Under generic confounding the working outcome is fitted in rounds. They end when one moves the
# curve by less than this share of the residuals' scale; otherwise the next starts this share of the
# way there, as a whole step overshoots in a tail.
WORKING_ROUNDS = 3
WORKING_SMALL_STEP = 0.25
WORKING_DAMPING = 0.6
# They start from the instruments' own curve if its standard error is under this share of the scale.
PRECISE_START = 0.25
# Otherwise they start from the mean's curve, rescaled: the prior standard deviation of its
# multiple, and the step in standard errors that ends the search for it. Neither was tuned.
START_RESCALING = 0.5
START_SMALL_STEP = 1.0
# With fewer rows beyond the quantile there is no borrowing: it then adds up to half to the error.
FEWEST_ROWS_TO_BORROW = 20
# A floor for a row's weight in the working outcome's fit, over the mean one. It was not tuned.
LEAST_DENSITY_SHARE = 0.3

# The Gauss–Newton iterations. A step's size is in standard errors. All those tried are flat.

BANDWIDTH_ROUNDS = 8  # of rough solutions, between which the bandwidth is updated
QUANTILE_ROUGH_STEP = 2.0  # ends such a round
QUANTILE_SMALL_STEP = 0.1  # ends the fit
QUANTILE_STEPS = 39  # at most, after the first
QUANTILE_REGROWTH = 1.3  # of a damped step's length, while the steps do not reverse
INDEX_SMALL_STEP = 0.05  # ends the fit
INDEX_STEPS = 24  # at most, after the first
INDEX_SHORTEST_LENGTH = 0.1  # a step that is damped to less is the last
# A fit whose last step is this large is said not to have converged. These change no number.
QUANTILE_LARGE_STEP = 1.5
INDEX_LARGE_STEP = 0.5

# Marginal treatment effects. The evidence is from random Roy models, where the band covers 0.98.

# The response curves' knots below one half, and likewise above it. They crowd toward the ends,
# where a normal score steepens, and that stops this far from them. Neither was tuned.
RESISTANCE_KNOTS = (0.004, 0.015, 0.04, 0.08, 0.14, 0.21, 0.28, 0.35, 0.425)
NORMAL_SCALE_END = 0.0005
# The prior standard deviation of the effect's slope, in those of the outcome for each one of u.
# Half: 0.98, 0.96, 1.00; double: 0.98, 1.04, 1.02.
EFFECT_SLOPE = 1.0
# The amplitude beyond which the bends' prior falls steeply. Half: 0.97, 0.87, 0.95, but large bends
# are then missed more often; double: 0.98, 1.11, 1.04.
RESPONSE_CEILING = 1.0
# In place of LINEAR_WEIGHT, as that ceiling takes weight from the large amplitudes. Flat.
RESPONSE_LINEAR_WEIGHT = 0.005
# The moments that are used, and a floor for their variances in the weights, as a share of those
# under homoscedasticity. Flat.
RESPONSE_MOMENTS = 14
LEAST_VARIANCE_SHARE = 0.5
# Each index of the propensity gets a bend for every so many of μ, up to a limit. Flat.
MU_PER_BEND = 8.0
MOST_PROPENSITY_BENDS = 4
# The whole index has the absorbed effects in it if a level's propensity is known to within this.
# Without them, 20 large levels that shift the take-up bias the ATE by three standard errors. With
# them, 2,000 levels of 10 rows double the flatness test's size.
MOST_LEVEL_ERROR = 0.05
# A leave-out fit gets at least the two that the test of flatness looks at.
LEAVE_OUT_BENDS = 2
# Those of the controls' index. With a control of the wrong form, half: 0.95, 1.07, 1.14; double:
# 0.98, 1.00, 1.01.
CONTROL_BENDS = 5
# The rows that a prior on those bends' interaction with the treatment is worth. It lets them vary
# the effect by about 0.7 of the outcome's standard deviation, and was not tuned.
INTERACTION_PRIOR_ROWS = 10
# More instruments or judges give way to their leave-out fit. Up to here, an F of 10 holds their
# many-instrument bias to the stages' correlation times one standard error. It was not tuned.
MOST_FITTED_INSTRUMENTS = 10

# A regressor that is a curve. Neither constant was tuned.

# The posterior uses √n of the instruments' principal components, and at least so many.
FEWEST_CURVE_COMPONENTS = 12
# The prior standard deviation of β at its two ends, in units of the amplitude. It matters only if
# the curves leave β's level or slope undetermined.
WIDE_CURVE_LINE = 10.0

# A hazard with regressors that change over a spell.

# The hazard is constant in time within each of so many cells, which have equally many events.
# Not tuned.
HAZARD_CELLS = 20
# Every instrument function is set against the first cosine in a unit's integrated hazard. The
# constant meets more, which give the hazard's course in time, and the smoothest excluded functions
# meet a second. The Jacobian's noise grows with the frequency, and passes for information: with
# 1,000 units and a short follow-up the band covers 0.96, with six cosines 0.89, and with three for
# every excluded function too 0.66.
HAZARD_COSINES = 4
HAZARD_SMOOTH_INSTRUMENTS = 3
HAZARD_INSTRUMENT_COSINES = 2
# The largest Gauss–Newton step, as the root mean square of the change in the log hazard.
HAZARD_REACH = 0.5
