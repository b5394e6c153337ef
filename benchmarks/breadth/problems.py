"""The problems by name. Importing them reads no data."""

from functools import partial

from .. import suite
from .developed import dynamics, ecology, hierarchies, regressions, time_series
from .held_out import curves, groups, responses, surveys
from .problem import Data, Problem, indexed, problem, sizes


def _from_suite(posterior: str, kind: str) -> Problem:
    """Take a model of `suite` by its name in posteriordb.

    Its Stan program calls the sizes of the data's largest tensor N and K.
    """

    def load() -> Data:
        data = suite.load(posterior)[1]
        shape = max(data.values(), key=lambda x: x.numel()).shape
        return data | sizes(**dict(zip("NK", shape, strict=False)))

    return problem(suite.SUITE[posterior][0], kind, load)


def _source(name: str, *indices: str) -> partial[Data]:
    return partial(indexed, name, *indices)


def _by_name(*problems: Problem) -> dict[str, Problem]:
    return {each.name: each for each in problems}


DEVELOPED = _by_name(
    problem(hierarchies.schools, "centred hierarchy", _source("eight_schools")),
    problem(hierarchies.radon, "varying intercepts", _source("radon_mn", "county_idx")),
    problem(hierarchies.pilots, "crossed effects", _source("pilots", "group_id", "scenario_id")),
    problem(hierarchies.glmm, "overdispersed counts", _source("GLMM_Poisson_data")),
    problem(hierarchies.irt, "item response", _source("irt_2pl")),
    problem(
        hierarchies.election,
        "multilevel logistic",
        _source("election88", *hierarchies.ELECTION_GROUPS),
    ),
    problem(
        regressions.traffic, "spatial counts", _source("traffic_accident_nyc", "node1", "node2")
    ),
    problem(regressions.ovarian, "horseshoe regression", _source("ovarian")),
    problem(time_series.drivers, "state space", _source("uk_drivers")),
    _from_suite("kidiq-kidscore_momiq", "linear regression"),
    _from_suite("arK-arK", "autoregression"),
    _from_suite("diamonds-diamonds", "collinear regression"),
    _from_suite("gp_pois_regr-gp_pois_regr", "latent Gaussian process"),
    _from_suite("low_dim_gauss_mix-low_dim_gauss_mix", "mixture"),
    _from_suite("garch-garch11", "GARCH"),
    problem(regressions.hilbert_gp, "approximate Gaussian processes", regressions.hilbert_gp_data),
    problem(dynamics.epidemic, "renewal process", dynamics.epidemic_data),
    problem(dynamics.lynx_hare, "differential equation", dynamics.lynx_hare_data),
    problem(time_series.forecast, "seasons and drift", time_series.forecast_data),
    problem(ecology.capture, "capture and recapture", ecology.capture_data),
    problem(hierarchies.baseball, "beta-binomial hierarchy", hierarchies.baseball_data),
    problem(time_series.drive, "hidden Markov", _source("bball_drive_event_0")),
    problem(hierarchies.rats, "growth curves", _source("rats_data", "rat")),
    problem(ecology.heterogeneous, "population size", _source("Mh_data")),
    problem(
        hierarchies.latent_regression,
        "item response with covariates",
        hierarchies.latent_regression_data,
    ),
)
HELD_OUT = _by_name(
    problem(responses.sat, "correlated item response", _source("sat", "ii", "jj")),
    problem(responses.science, "rating scale", responses.science_data),
    problem(
        groups.votes,
        "hierarchical Gaussian processes",
        _source(
            "state_wide_presidential_votes",
            "state_region_ind",
            "state_ind",
            "region_ind",
            "year_ind",
        ),
    ),
    problem(curves.prophet, "seasons and change points", curves.prophet_data),
    problem(surveys.butterfly, "occupancy of many species", _source("butterfly")),
    problem(surveys.behaviour, "population size with covariates", surveys.behaviour_data),
    problem(surveys.counts, "counts by site", _source("GLMM_data", "obssite")),
    problem(responses.lsat, "Rasch model", responses.lsat_data),
    problem(groups.losses, "loss curves", _source("loss_curves", "cohort_id", "t_idx")),
    problem(groups.slopes, "varying intercepts and slopes", _source("radon_all", "county_idx")),
    problem(responses.bones, "graded response", responses.bones_data),
    problem(groups.dogs, "learning curves", groups.dogs_data),
    problem(curves.splines, "penalised splines", _source("mcycle_splines")),
    problem(groups.topics, "topic model", groups.topics_data),
    problem(curves.arma, "ARMA", _source("arma")),
)
PROBLEMS = DEVELOPED | HELD_OUT
