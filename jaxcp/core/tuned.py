"""The tuned numbers behind `auto`, the list of changes and the warnings of misfit."""

# Which changes count

#: Standard errors by which a change must stand out of the background, or a misfit out of the residuals.
#: Chance gives so many once in 2,000 tries, which is about the number of places that are tried.
VISIBLE = 3.5

#: A change that moves the curve by less than `VISIBLE` noise sds is seen only by averaging. It is listed
#: unless it is also below this share of the largest change, and so is lost in a plot.
DWARFED = 0.1

#: If more than this share of many changes are slight, the few that are not are only the largest of a kind.
MOSTLY = 2 / 3

#: Points too few to make a level: any two lie on a line, so they cannot show that the curve has settled.
BRIEF = 2

#: A change's place is looked into once it holds this share of the draws. Below that, a thousand draws
#: give too few for an interval.
FAINT = 0.02

#: A place is a change's most probable one outright if it has this share of its draws. Among places with
#: less, sampling error decides, and so the counts are smoothed first.
CLEAR_MODE = 0.15

#: A ramp lasts at most this share of the stretch on either side. A longer one reads as a segment.
RAMP_LENGTH = 0.5

#: And goes one way: its parts cancel by at most this share of their sizes.
RAMP_SLACK = 0.25

#: It has at most this many pieces, enough to start, run and slow down.
RAMP_PIECES = 3

#: The points on one side of a change that the eye takes in with it. A jump is held against the drift over so
#: many, and changes that are closer may be the parts of one.
NEARBY = 15

# The presets with changing noise

#: A fresh σ is seldom below this share of the typical one. Its prior has a long tail only upwards.
QUIETEST = 0.3

#: The least scale of a step, in noise sds. Smaller steps are still found, at a cost of a nat or two.
LEAST_STEP = 2.0

#: But at most this in a log rate or log odds, where one 0 or 1 is noisier than any likely step.
LEAST_STEP_IN_LOGS = 1.0

#: The share by which learning may pass such a limit for one nat: firm, but with a gradient to follow.
BARRIER_WIDTH = 0.1

#: How far a log σ that drifts is expected to move over the whole series. That follows noise which grows
#: severalfold from end to end. It is not learnt, or a quick drift would absorb every sudden change.
NOISE_DRIFT = 0.4

#: At the start of learning, a ramp is this many times steeper and shorter than other segments.
RAMP_STEEPNESS = 10.0

#: A lone value this many times the curve's range from its neighbours sets no scale. Peaks of a real signal
#: stay well within it.
WILD = 10.0

# The search

#: Nats by which a candidate trails when it is given up. Its share of the draws would be 1 in 20,000, and
#: learning seldom gains as much late.
HOPELESS = 10.0

#: Steps in a pilot run. Where a plain preset suits the data, it has nearly always converged by then.
PILOT_STEPS = 8

#: A candidate with a smaller share of the weight gets no draws, since each costs a smoother's run.
LEAST_SHARE = 0.05

#: Standard errors at which a plain model's residuals send the search on. A false alarm costs only time.
SUSPICIOUS = 2.5

#: More changes than this may be a plain model's way of following something that it has no place for.
MANY_CHANGES = 8

#: And so may more than this many kinks and small jumps, which is how lines follow a curve that wanders.
MANY_GENTLE = 2.5

# Seasons

#: Cycles that a season needs. With fewer, a wandering curve often looks periodic.
LEAST_CYCLES = 4

#: Harmonics in a season: enough for any pattern by the month or by the hour.
MOST_HARMONICS = 12

#: Seasons in a series: a day, a week and a year.
MOST_SEASONS = 3

#: The chance that noise alone gives a line in the spectrum that is tried as a season, and judged.
FALSE_LINE = 0.018

#: The cost of a harmonic, as a share of BIC's. One that is left out can pass for changes.
HARMONIC_COST = 0.6

#: Learning starts from a season that drifts by this share of its size over the series.
SEASON_DRIFT = 0.5

#: Harmonics in a season whose shape drifts: enough for a year of months. More take too long to compile.
MOST_RESHAPING = 6

#: A cycle's power lies within about this factor of its typical period. A sharper peak is a season's.
CYCLE_BAND = 1.25

# Counts

#: Whole numbers whose variance is below this share of their mean are not counts, which have at least the
#: mean. The margin covers the error of that estimate from a few dozen points.
UNDERDISPERSED = 0.4

# Channels

#: Common factors in the noise. The filter's work grows as their square.
MOST_FACTORS = 8

#: The share of the channels that a faint jump is expected in. It is seen only if nearly all have it.
MOST_TAKE_PART = 2.0

# Warnings

#: A correlation, or a logarithm of a ratio of spreads, below which a misfit changes no conclusion.
SLIGHT = 0.2

#: With a change or an outlier at more than this share of the points, they are no longer exceptions.
BUSY = 0.25

P = dict(
    phi0=0.7,
    phi1=0.6,
    white0=-2.0,
    walk0=2.0,
    bend0=10.0,
    count0=0.4,
    count1=1.2,
    kinkf=2.5,
    breakf=0.3,
    bothf=0.2,
    rise0=3.0,
    rise1=5.0,
    risebg=3.0,
    step0=0.7,
    stepn=12.0,
    step1=2.0,
    step2=6.0,
    large0=5.0,
    nu=2.0,
    gamma1=0.6,
    fade0=0.3,
    fade1=1.5,
    width=0.1,
    pieces=2.5,
    sure=0.8,
    pp=0.0,
    ag=3.0,
    dwarfed=0.1,
    scatter=2.5,
)
P["inlogs"] = 0.5
CHANCES = dict(
    outliers=0.4,
    dispersion=0.45,
    noise_drift=0.025,
    noise_changes=0.35,
    autoregression=0.25,
    walk=0.2,
    slope_drift=0.02,
    regular=0.3,
    rising=0.05,
    falling=0.05,
    curvature=0.15,
    ramps=0.2,
    kinks=0.3,
    slope=0.1,
    jumps=0.8,
    effect_changes=0.7,
    season_changes=0.5,
)
NOISE_RESIDUALS = 2.0
RIVAL = 0.25
import json
import os

for k, v in json.loads(os.environ.get("TUNE", "{}")).items():
    (CHANCES if k in CHANCES else P)[k] = v
