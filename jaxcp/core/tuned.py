"""The numbers behind the search, the list of changes and the warnings. `docs/priors.md` sets them out.

The priors on the sizes of the model's parts are where they are used, in `models/presets/`.
"""

# The prior

#: The probability that each switch is on.
CHANCES = {
    "jumps": 0.9,
    "kinks": 0.3,
    "ramps": 0.2,
    "noise_changes": 0.35,
    "effect_changes": 0.7,
    "season_changes": 0.3,
    "regular": 0.3,
    "staircase": 0.05,
    "slope": 0.1,
    "curvature": 0.02,
    "walk": 0.25,
    "slope_drift": 0.02,
    "autoregression": 0.15,
    "outliers": 0.45,
    "noise_drift": 0.01,
    "noise_growth": 0.02,
    "arcs": 0.7,
    "uneven": 0.45,
    "dispersion": 0.45,
}

#: That of AR noise in counts and proportions, whose rates often swing about their mean.
SWINGING_RATE = 0.35

#: The prior odds of the log scale, a cycle, and effects or seasons that change.
RIVAL = 0.25

#: The prior of a fresh σ counts for this many residuals.
NOISE_RESIDUALS = 2.0

#: Sizes in a log rate or log odds are counted in the noise of one point, or in this if it is less. One 0 or 1
#: is far noisier than any likely change.
UNIT_IN_LOGS = 0.5

#: Points too few to make a level: any two lie on a line, so they cannot show that the curve has settled.
BRIEF = 2

# The list

#: What a window's probability is marked down by, for each factor of e in its width, when windows are chosen.
WIDTH_PRICE = 0.1

#: A change is named for the first of its moves whose sign is at most twice as doubtful as any, plus this.
ABOUT_AS_SURE = 0.02

#: A ramp lasts at most this share of the stretch on either side. A longer one reads as a segment.
RAMP_LENGTH = 0.5

#: It has at most this many pieces, enough to start, run and slow down.
RAMP_PIECES = 3

#: A change is lost in a plot if it moves the curve by less than this many noise sds,
SCATTER = 2.5

#: and by less than this share of the largest change.
DWARFED = 0.05

#: A window needs this probability to be looked at. Below it, a thousand draws give too few for an interval.
FAINT = 0.02

# What the search tries. The evidence then decides.

#: Nats by which a start or a structure trails when it is given up. Its weight would be 1 in 20,000.
HOPELESS = 10.0

#: Standard errors at which residuals propose another structure. A false alarm costs only time.
SUSPICIOUS = 2.5

#: If the plain start expects fewer changes than this, and wants no other part, it is the only one.
FEW_CHANGES = 3

#: More changes than this may be a model's way of following something that it has no place for.
MANY_CHANGES = 8

#: Whole numbers whose variance is below this share of their mean are not counts, which have at least the
#: mean. The margin covers the error of that estimate from a few dozen points.
UNDERDISPERSED = 0.4

#: Cycles that a season needs. With fewer, a wandering curve often looks periodic.
LEAST_CYCLES = 4

#: Harmonics in a season: enough for any pattern by the month or by the hour.
MOST_HARMONICS = 12

#: Harmonics in a season whose shape drifts: enough for a year of months. More take too long to compile.
MOST_RESHAPING = 6

#: Seasons in a series: a day, a week and a year.
MOST_SEASONS = 3

#: The chance that noise alone gives a line in the spectrum that is tried as a season, and judged.
FALSE_LINE = 0.018

#: The cost of a harmonic in a proposed season, as a share of log n. One left out can pass for changes.
HARMONIC_COST = 0.6

#: A cycle's power lies within about this factor of its typical period. A sharper peak is a season's.
CYCLE_BAND = 1.25

# Rough estimates, which scale the prior

#: Standard errors by which something must stand out of the noise. Chance gives so many once in 2,000 tries.
VISIBLE = 3.5

#: The points on one side of a place that a local estimate takes in.
NEARBY = 15

#: A lone value this many times the curve's range from its neighbours sets no scale. Peaks of a real signal
#: stay well within it.
WILD = 10.0

# Channels

#: Common factors in the noise. The filter's work grows as their square.
MOST_FACTORS = 8

#: The typical log odds that a channel takes part in a faint jump, which is seen only if nearly all do.
MOST_TAKE_PART = 2.0

#: The steps of a faint jump are together this many noise sds.
LEAST_STEP = 2.0

# Warnings

#: A correlation, or a logarithm of a ratio of spreads, below which a misfit changes no conclusion.
SLIGHT = 0.2

#: With a change or an outlier at more than this share of the points, they are no longer exceptions.
BUSY = 0.25
