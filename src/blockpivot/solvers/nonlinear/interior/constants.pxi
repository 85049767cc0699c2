# The constants of `barrier.pyx`. Where a comment gives a symbol, the value is that of Wächter and
# Biegler (2006), who tuned them together on the CUTEr collection.

cdef enum:
    MOST_CORRECTIONS = 4  # p_max
    # The watchdog starts after this many shortened steps in a row, and trusts this many.
    WATCHDOG_TRIGGER = 10
    WATCHDOG_STEPS = 3
    ALWAYS_SINGULAR = 3  # after so many singular steps in a row, the rows are shifted at once
    RECENT_ERRORS = 4  # the adaptive mu may raise the error for so many iterations
    CENTRING_COUNT = 9  # the length of CENTRINGS
    MOST_TINY_STEPS = 2  # one may still mend the multipliers
    PATIENCE = 100  # iterations without progress; the filter can wander for tens of them
    LOST_STEP = 4  # what a step with lost multipliers adds to that count, since few runs recover
    PATIENCE_AT_ROUNDING = 8  # there the steps are whole, so an error that stays is noise

# The start.
cdef double FIRST_MU = 0.1  # mu_0
cdef double PUSH = 1e-2  # kappa_1 and kappa_2
cdef double MOST_FIRST_MULTIPLIER = 1e3  # lambda_max
cdef double RELAXATION = 1e-10  # of a row's limits: far below what crossover corrects
# A bound of x is relaxed by the paper's share only once its multiplier is this large, beside scaled
# slopes of 100 at most. So tiny variables and singular bounds are left alone.
cdef double BOUND_RELAXATION = 1e-8
cdef double CRUSHING = 1e7

# The barrier parameter.
cdef double BARRIER_ACCURACY = 10  # kappa_epsilon
cdef double MU_FACTOR = 0.2  # kappa_mu
cdef double MU_POWER = 1.5  # theta_mu
cdef double LARGE_DUALS = 100  # s_max
cdef double DAMPING = 1e-5  # kappa_d, which holds back a variable that has only one bound
# The shares of the mean of d z that are tried as mu: from nearly Newton's step to a recentring.
cdef double[CENTRING_COUNT] CENTRINGS = [1e-5, 1e-3, 1e-2, 0.04, 0.12, 0.35, 1, 5, 50]
# These three are the safeguards of Nocedal, Wächter and Waltz (2009).
cdef double MOST_MU = 1e3  # times the first mean of d z
cdef double MONOTONE_START = 0.8  # times the mean of d z
cdef double ERROR_FALL = 0.9999

# The inertia correction.
cdef double FIRST_SHIFT = 1e-4  # delta_w^0
cdef double LEAST_SHIFT = 1e-20  # delta_w^min
cdef double LARGEST_SHIFT = 1e40  # delta_w^max
cdef double SHIFT_FALL = 1.0 / 3  # kappa_w^-
cdef double SHIFT_GROWTH = 8  # kappa_w^+
cdef double FIRST_SHIFT_GROWTH = 100  # its first value
cdef double ROW_SHIFT = 1e-8  # delta_c
cdef double ROW_SHIFT_POWER = 0.25  # kappa_c
# A residual above this after refinement means that the pivots were unstable. The threshold then
# grows in a few steps to a value that is safe for any matrix.
cdef double POOR_RESIDUAL = 1e-7
cdef double THRESHOLD_GROWTH = 100
cdef double LARGEST_THRESHOLD = 0.1

# The step.
cdef double TO_BOUNDARY = 0.99  # tau_min
cdef double CLOSEST_SHARE = 1e-8  # of a distance that a step leaves; more would be lost in rounding
cdef double MULTIPLIER_SPREAD = 1e10  # kappa_Sigma
cdef double CORRECTION_GAIN = 0.99  # kappa_soc
cdef double TINY_STEP = 10 * DBL_EPSILON  # beside the iterate: it changes the last digit at most
# A distance stays above the first share of its variable, and above the second: z / d must not
# overflow.
cdef double LEAST_DISTANCE = DBL_EPSILON
cdef double LEAST_ABSOLUTE_DISTANCE = 1e-150

# The end.
cdef double LARGEST_ITERATE = 1e19  # models often write 1e20 for infinity
cdef double LOST_DUALS = 1e22  # a residual beside which the objective's slope is far below rounding
cdef double NEAR_ROUNDING = 1e-12  # a scaled error, beside slopes of up to 100
cdef double PROGRESS = 0.9  # an error must fall to this share for the fall to count
cdef double LEAST_GAIN = 1e-10  # an objective must fall by this share, which is clear of rounding

# The restoration phase.
cdef double PENALTY = 1000  # rho
cdef double RESTORATION_GAIN = 0.9  # kappa_resto
cdef double MOST_RESTORED_MULTIPLIER = 1e3  # above this, they reflect the penalty and start afresh
