"""Every tuned constant of the inference, with its reason. Guards against rounding and overflow stay in their code.

Each is read when it is used, so a study varies one with `unittest.mock.patch.object(Tuning, name, value)`, around a new
`Learner`. A lasting change that moves decisions raises `inference.VERSION`.
"""


class Tuning:
    # The kernel's priors: mean and width of a logarithm. docs/mathematics.md gives the reasons at length.
    length_prior = (0.0, 1.0)  # smooth over about the box
    interaction_prior = (-1.0, 3.0)  # cheap parameters matter somewhat less than expensive ones
    rough_prior = (-4.0, 3.0)  # most simulators are smooth
    linear_prior = (0.0, 3.0)  # a slope is as large as the rest
    quadratic_prior = (-1.5, 3.0)  # and a curvature is smaller
    row_noise_prior = (-20.0, 6.0)  # a simulator is exact until it shows otherwise
    simulation_noise_prior = (-32.0, 7.0)  # noise that a run's rows share needs still more proof
    reported_noise_prior = (-8.0, 5.0)  # row noise, where reported errors show that there is some
    blur_prior = (-6.0, 5.0)  # of the most remote run: anything from none to all of its signal
    hyperparameter_reach = 4  # in those widths: the optimiser's bounds

    # The scales of inputs and outputs
    log_uniform_warp = 0.1  # the share of the logarithm that a warp undoes, where the prior asks for that logarithm
    flat_warp = ((3, 7), (0.4, 0.9))  # by span in e-folds: a flat prior over decades makes small values nothing special
    warp_widths = (0.5, 0.5, 3.0)  # of the exponent's prior: least, for each e-fold, and the most that those add
    transform_offset = 0.02  # in data errors: keeps values far below the noise from ruling a logarithm
    wrong_sign = 4  # a datum so many errors beyond zero rules out root and logarithm
    own_transform = 0.05  # the prior chance that an output needs another transform than the rest
    own_baseline = 0.3  # and another baseline, which is likelier
    option_quantiles = (0.1, 0.9)  # an output's draw of those never takes an unlikely one

    # Fitting the hyperparameters
    most_training_rows = 400  # beyond this, neighbouring cheap settings add cost and no knowledge
    least_rows_a_run = 5  # but each run keeps enough to show a curve
    evidence_rows, evidence_outputs = 160, 64  # each try costs n³, and more hardly move the result
    gap_patterns = 64  # tried for the best block of outputs without gaps, since each costs a pass
    lone_row = 0.9  # taken off that block's rows, since one row alone says next to nothing
    effective_outputs = 1.5  # for each independent direction: outputs are far from independent
    evidence_floor = 1e-6  # a row: keeps an output that the trend fits exactly from outweighing all others
    rough_start = (-0.7, -2.0, -7.0)  # log length, roughness and noise: at no noise the evidence has no slope to follow
    mode_evaluations, mode_gradient = 80, 1e-2  # the mode only centres a chain, so it can be rough
    curvature_step = 0.02  # in prior widths: well above the gradient's rounding
    spike_drop, spike_shrink, spike_tries = 1.5, 3, 8  # an axis shrinks until its log density drops by less
    prior_draws = 96  # weigh the prior at large against the mode, which may be a spike
    particle_strides = (0.9, 0.5, 0.25)  # long where the Laplace approximation is good, short where it is not
    particle_thinning = 12  # each stride four times between particles
    particles, few_particles, many_rows = 8, 4, 100  # the more rows, the more each costs and the less they differ
    best_rows = 3  # one row in so many is near enough to the data to weigh the emulator's error at

    # Holding the emulator's error to what leaving runs out shows
    fewest_checked_runs = 5  # that have an output: with fewer, the rest cannot even say how large its error is
    near_runs, near_misfit = 3, 25  # weights fall off from the run so many beyond one an input, or from this Δχ²
    negligible_misfit = 1e-4  # a χ² of errors, made or claimed, that moves no posterior
    wildest_pull = 30  # in claimed errors: one row that is further off counts no more
    calibration_luck = 1.0  # over √runs: the logarithm of a ratio that chance may give, which is left uncorrected
    calibration_flattery = (2, 5)  # hyperparameters, an input and more: each takes 1 / √(rows·runs) off that logarithm
    calibration_scales = (0.01, 100.0)  # the least and the greatest factor on a member's error
    miscalibrated = 2  # a ratio, either way, of which users are told

    # Derived quantities. Errors are in standard deviations of their posterior.
    derived_accuracy = 0.01  # of their scatter among the near runs: it stands in for a datum's error
    derived_aim = 0.1  # with more, far runs are dropped in search of a better fit
    derived_share, derived_gain = 0.7, 1.5  # of the runs, kept at each try; fewer flatter, so must do so much better
    derived_witnesses = 3  # the nearest runs, each predicted from the others
    derived_doubt = 0.35  # with more, users are warned: a 95% limit is then off by about half a deviation

    # Noisy simulators
    fewest_noisy_rows = 5  # fewer cannot tell noise from signal
    negligible_noise = 0.03  # in data errors: less cannot matter
    level_variance = 30  # in the signal's: as good as free, and still well conditioned
    noise_pooling = 6  # degrees of freedom that draw an output's noise towards the others'
    noise_multiples = (0.5, 1.0, 2.0, 4.0, 16.0, 64.0, 256.0)  # a component's noise, over that of independent outputs
    noise_multiples_prior = (-1.0, 0, -1, -2, -3, -3, -3)  # logarithms: independence is likeliest
    amplitude_steps = 60  # of the grid that sums a component's signal out
    noise_edge = 1.1  # a component so much larger than pure noise makes any is kept
    signal_detected = 2.0  # and so is a smaller one with this log Bayes factor

    # Coarse fidelities in the emulator
    trusts = (1.0, 0.6)  # the values of ρ besides 0: whole, and partial
    stretch_correlation, stretch_variance = 0.9, 4  # make it plain that an output without a level has another size
    unseen_discrepancy = 0.2  # the share of the outputs' variation that is assumed until two fine runs exist
    typical_corner = 0.3  # the warped coordinate at which that is assumed

    # The likelihood and the fit
    error_axes = 96  # along which the emulator's error is followed: the rest hold next to nothing
    typical_points = 16  # of the prior, at which a model's slopes are averaged
    focus_steps, focus_reach = 3, 1e3  # Newton steps back through a model; the widest focus, in the outputs' sizes
    around_starts, around_steps = 2, 15  # a rough peak is enough to weigh the sources of error at
    around_draws, around_points = 32, 15  # near that peak: drawn, and kept if the prior allows them
    prior_reach = 4  # in σ of a Gaussian prior: designs go no further
    constrained = 50  # a curvature from which the data, not the bounds, use up a degree of freedom
    poor_fit = 1e-3  # a chance of the misfit that is too small to be luck
    far_off = 3  # χ² a degree of freedom: worse than real data's imperfect errors and models usually make it
    flat_outputs = 1e-3  # in data errors: outputs that move less have missed their feature

    # The descent to a peak
    seed_runs = 32  # the best runs, near which a narrow mode may hide
    spread_starts, interior_starts = 32, 16  # points of the prior, and of a thin allowed region, tried for each start
    descent_steps, least_drop = 10, 0.05  # samplers need only be near a peak; a smaller drop in χ² is none
    dampings = (0.1, 10.0, 300.0, 1e4, 1e6)  # tried at once, from Newton's step to a short one down the slope
    short_step = 0.3  # of Newton's, for a curved valley
    peak_starts = 4  # the densest samples, polished into the best fit

    # Whole numbers and angles
    least_gathering = 0.2  # of an angle's variance: for a smaller gain, its samples stay cut at its bounds
    listed_lattice = 2**16  # settings: up to so many are listed, to know which are left
    lattice_rounds, lattice_tries, most_lattice_peaks = 8, 64, 256  # the search for peaks at other values
    lattice_stride = 0.8  # in whole steps: about half the tries change a given number
    same_peak = 6  # a squared distance in σ, below the 12 that one whole step counts for
    nearby_tries, nearest_try = 512, 1e-4  # for a run in place of a repeated one, from so near to across the box

    # A region that constraints leave little of
    least_interior, interior_points = 64, 512  # of 2¹⁷ tries, below which it is sought; and the points that are kept
    region_offspring, level_sweeps = 4, 12  # one point in so many survives a level; steps that then part its copies
    region_levels = (3, 30)  # a parameter, and more: the region under a sum of p fractions is 1/p! of the box
    region_progress, region_patience = 0.999, 6  # so many levels that fall by less: there is no such region
    region_sweeps = (20, 60)  # a parameter, and more, until the points fill it evenly
    shortest_step, shortest_difference = 1e-5, 0.05  # of the box, and of the distance between two points
    thinnest_region = 1e-9  # of the box: anything thinner is an equation that rounding has met

    # Importance sampling. Counts are for each unit of effort.
    few_parameters = 10  # up to so many, a mixture of Gaussians fits closely enough; beyond, HMC takes over
    batch, effective_size = 512, 400  # points a round; enough for a decision
    final_effort = 4  # the chain's jumps need a closer mixture
    importance_starts = (12, 8, 4)  # the best of the box, the best of each kind of seed, and blind ones for other modes
    least_rounds, rounds, more_rounds = 4, 6, 2  # a plateau takes a few to show; the most, and more for each effort
    batch_filled, most_batches = 0.7, 64  # draws are repeated where the prior forbids many
    components, plateau_components = 48, 24  # for the peak, and for low, wide regions
    plateau_depth = 8  # nats below the peak, and one more for each parameter
    first_curvature, later_curvature = 0.5, 0.6  # a proposal must be wider than its target
    component_shrinks, ridge_shrink = (0.5, 1.5, 4.0), 40.0  # long ones cover the tails, and short ones follow a ridge
    adapt_points = 8  # a parameter: fewer allowed points give no shape
    least_weighty, flattening = (4, 8), 0.7  # a parameter, and more: weights are flattened until so many hold them

    # The final chain, with few parameters
    samples = 8000  # enough for smooth contours
    chain_walkers = 96  # evaluated as one batch
    chain_moves = (0.75, 0.15, 0.1)  # jumps from the mixture do most; differential and stretch moves mend its gaps
    chain_steps, most_chain_steps = 300, 4000  # enough if the mixture is good; and when to give up
    times_needed, times_margin = 50, 1.2  # emcee's rule for trusting an autocorrelation time; the estimate grows
    sliver_draws = 12  # for each jump, where constraints forbid most
    burn_in = 5  # in those times: the walkers start from a fair sample already

    # Hamiltonian Monte Carlo: a rough sample is for a decision, and a final one for the user
    rough_starts, final_starts, peak_steps = 4, 12, 30  # descents, which must end near enough to tell peaks apart
    valley_depth, lowest_peak, most_modes = 3, 12, 4  # nats between peaks; nats below the best; each costs walkers
    rough_walkers, final_walkers, spare_walkers = 96, 256, 32  # a mode's covariance needs more than its parameters
    first_windows = (2, 2, 3, 4)  # without jumps, while the surfaces are poor
    rough_windows, final_windows = (6, 10, 16), (6, 10, 16, 24, 40, 60)  # longer as there is less to learn
    rough_drift, final_drift = 0.2, 0.08  # in σ between windows: the warm-up is over
    rough_size = 1000  # more than any decision thins it to
    first_steps, most_steps, enough_draws = 32, 600, 2000  # so many independent draws put a 95% limit within 0.06σ
    pressed_within, start_inset = 0.001, 0.3  # of the box, and in σ: a bound is infinitely far in z
    first_leap, longest_leap, most_leaps = 0.3, 0.6, 24  # in σ: well within the leapfrog's stability
    walled_leap = 0.1  # in σ, among constraints: a leap that crosses two of them seldom bounces back
    leap_jitter = (1.4, 1.3)  # short leaps free a walker from a narrow place, and uneven ones keep it from circling
    first_duration, durations = 1.0, (0.05, 2.0)  # about a quarter of an orbit
    surface_acceptance, target_acceptance, adaptation_rate = 0.8, 0.55, 1.5  # aimed at within a few steps
    metric_trust = 4  # the old metric counts as one walker for so many parameters
    jump_share, claim_freedom = 0.4, 4  # jumps weigh the modes; heavy tails let a mode claim its stragglers

    # The response surface that guides it
    memory = 1600  # the latest points: older ones are from the walk towards the mode
    curvature_probes, least_curviness, most_curved = 4, 0.01, 24  # parameters with products, whose cost is quadratic
    spare_directions = 16  # of the residuals, beyond one for each parameter, for their curvature
    surface_top, surface_plateau, surface_falloff = 0.9, 8, 4  # points far down the slopes need not be fitted closely
    surface_ridge, least_crowding = 1e-4, 0.1  # damps the products more, the fewer points each has

    # The posterior's error
    error_draws, drawn_axes = 64, 64  # simulators, and axes of each: good to a tenth or so
    error_points, marginal_points = 320, 512  # of the sample: the first cost their cube
    points_a_limit = 20  # with fewer, chance among the points passes for a shift of the limit
    most_tail_growth = 10  # a sample resolves no thinner tail

    # Stopping
    limit_tolerance = 2.5  # σ that a 95% limit may be off, a unit of tolerance: ⅛σ by default, so ¼σ is seldom passed
    settled, limits_settled = 1.5, 2  # times those tolerances, one run earlier: a sudden drop may be luck
    fewest_fine_runs = 3  # to show how far the coarse fidelities are from the truth
    checked_samples, least_unsupported = 1000, 0.005  # of the final ones; a smaller share moves no 95% limit
    unsupported = 100  # times the emulator's usual variance over the posterior, and times the data's
    shapeless = 0.5  # an error from which neither a posterior's shape nor a run's noise can be told
    slow_posterior, outskirts_heat = (4, 6), 2.5  # runs a parameter, and more; a 95% limit becomes a 1σ place or so
    thorough_runs = ((5, 5), (2, 8))  # a parameter, and more: the lesser is spent looking for a missed feature

    # Comparing runs with the data
    log_offsets = (0.02, 3.0)  # in data errors: a pure logarithm, and one that ignores what is lost in the noise
    offset_growth = 30  # in data errors, where χ² is 1 a datum: a fit that good is measured nearly as it is
    gentle_knee = 3  # in the datum's size: from there a residual that may change sign grows as a logarithm
    nuisance_steps, nuisance_dampings = 12, (0.0, 0.1, 10.0)  # to each run's own best nuisance parameters
    posterior_extent = (3, 10)  # χ² a parameter, and more: runs that differ by less lie in one posterior
    least_remote = 100  # χ² beyond that: where no run is wilder, none is discounted much

    # The sketch
    sketch_priors = ((-1.4, 2.0), (1.0, 2.5), (-1.0, 3.0), (-6.0, 5.0), (-18.0, 4.0))  # scale, a, b, blur and noise
    sketch_metric_prior = (0.0, 1.0)  # parameters matter alike, within a few times
    sketch_outputs = 5  # so many independent outputs the residuals count as
    sketch_runs = (4, 12)  # a parameter, and more: worse runs than these have nothing to add
    sketch_evaluations, sketch_floor = 20, 1e-4  # it is rough, and nothing within 0.01σ is worth fitting
    loudest_vote, log_preference, conformity = 6, 0.5, 3  # nats: on the common scale, and for each output to keep it

    # A descent
    fewest_to_descend = 5  # parameters: with fewer, a spread of p + 1 runs costs little and shows the whole box
    narrow_box = 10  # χ² a parameter: a first run that misses by less shows that the box is drawn around the answer
    patience = (3, 8)  # runs a parameter, and more: after so many, a box that still surprises is too wide
    least_patience = (1, 3)  # the same with many parameters, which a spread-out search would take long to cover
    first_runs, first_offset, first_stride = 3, 0.3, 0.7  # the fewest for a sketch; where they lie, in the prior's σ
    caution = 0.2  # of the sketch's variance is added to χ²: more creeps, and less leaps about
    outlook_steps, outlook_shares = 6, (1.0, 0.5, 0.2)  # the sketch is trusted for only a few
    outlook_dampings = ((0.03, 0), (0.3, 0), (1, 0.1), (1, 2))  # by the slopes' error and by χ², from bold to timid
    flat_pull = 0.3  # of a Gaussian prior's: keeps a step finite along what the data do not constrain
    heating = 0.2  # of the χ² that is still to be gained: the runs scatter that widely, to learn the slopes
    step_candidates, step_points, step_pull = 96, 64, 2.0  # the scatter is never wider than 0.7 of the prior's σ
    step_distrust, step_tolerance = 0.05, 3  # as for the gain; the variance, in the data's, that a step can bear
    retreats = 8  # halvings of a move that the constraints forbid
    arrival = 4  # χ² a parameter above the number of data: refining is better from there
    broken_promise = 0.5  # of a sketch's promise still counts after each further run that gains nothing
    stall_runs, stall = (
        3,
        (2, 0.03),
    )  # more than one a parameter; over those, a smaller drop (a parameter; share) is none

    # Refining around one mode
    core_runs, wildest = (2, 4), 100  # a parameter, and more: a run with so many times their χ² is left out
    least_core = 10  # χ²: so the wildest run that is kept has about 1,000, once enough lie in the posterior
    thinnest_scatter = 1e-8  # of the widest, in variance: runs that lie in one plane say nothing across it
    window_margin, least_window = 0.25, 1e-4  # of the runs' extent, and of the box
    least_trusted, trusted_growth = 20, 10  # the emulator's variance: in the data's, and in that at the anchor
    chance_residual = 4  # a squared residual that noise alone often gives
    anchored_drop = (10, 0.1)  # χ² a parameter, or a share: a run that could gain no more lies at an optimum
    least_local_rounds = 2  # of importance sampling, where there is no plateau to find

    # Other modes
    restart_places, restart_reach = 64, 0.85  # of the prior's width: bounds are often where a simulator is at its worst
    same_place = 0.01  # of the box: a restart does not begin so near to a run
    far_run = 0.7  # in the prior's σ: half of the distance between two draws of it
    foreseeable = 0.3  # the most that the emulator may be wrong about a far run, as a share of the change to it
    sure_probe, fair_probe, probe_error = 0.1, 0.4, 12  # the same for a restart's start; the latter needs so few data σ
    half_foreseen = 0.6  # the same for the other far runs, once the start of a restart has been foreseen
    rival_starts, rival_doubt = 24, 1.0  # descents on the emulator; nats for each unit of its variance at their ends
    foretold, wild = 0.2, 0.5  # the same for a sketch: a restart is on known ground; the box is too wide
    home = 0.4  # in the prior's σ: from further off, a foretold run may still lie in another mode's basin
    leaving = 0.3  # a run so much nearer to another descent's best than to its own has left
    mode_margin = (8, 20)  # χ² a parameter, and more: a descent ends short of its optimum
    most_restarts = 3  # that find nothing, and fewer for few parameters: each finds a mirror image more often than not
    poor_fit_restarts = 2  # more, while nothing fits the data
    poor_descent, urgent_share = 4, 0.5  # σ of χ²; of the budget, which may go on looking for a better fit first
    restart_tolerance, poor_fit_tolerance = 0.05, 0.3  # refining before a restart: by default, and while nothing fits
    hopeless = 0.15  # of its distance in χ² from a good fit: a restart that gains less is given up
    least_weight = 1e-3  # of a mode that is still refined

    # Choosing a run
    cheap_rows, all_cheap_rows = 4, 10  # a cheap parameter: a curve in each run, or in the only one
    gain_points = 256  # of the sample, over which the gain is averaged
    gain_distrust = 0.01  # of a variance is always left, or the logarithm would reward landing on one sample
    scored_rows = 12  # of a table's cheap settings tell a run's worth
    candidates = 384  # places, scored as one batch
    candidate_reaches = (0.0, 0.0, 0.0, 0.3, 0.3, 0.8, 2.0)  # in differences of samples: the edge pins a slope best
    setting_options, options_a_row = 48, 8  # from which a run's cheap settings are picked
    rescored, rescored_every = 24, 10  # the best places and some others, scored again with all their settings
    evolution_strides = (0.5, 0.25, 0.1)  # closing in on the best place
    evolution_parents, evolution_leaders = 32, 4  # give the differences, and are moved by them
    evolution_rows, least_offspring = 96, 24  # a generation, whose cost goes by rows
    pool_best, pool_others = 1500, 500  # of a large table: those that fit best, and a sample of the rest
    fill_candidates, fill_margin = 256, 0.05  # the emptiest place would else always be a corner
    failure_sharpness = 8  # the chance is near 0 or 1, except about half way between a success and a failure
    failure_stress = 4  # failure often hangs on one direction
    failure_doubt = 0.1  # no one wrong prediction rules a direction out

    # Choosing a fidelity
    initial_parts = 3  # the coarse designs take one such part of the budget
    scouted_error, scouting_share = 0.2, 0.25  # coarse runs aim the first fine one, for at most this share of its cost
    second_best = 0.2  # of the best run's gain for the cost: with less, waiting is better
    reserved_runs = 2  # of the truth, without which there is no posterior
    forfeit = 4  # times its cost: the price of a coarse run that leaves too little for a fine one
