"""Long tables and cubes, with the quickest preset."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray

import jaxcp
from jaxcp.fitting import many

QUICK = {"model": "steps", "draws": 200}
DATES = pd.date_range("2020-01-01", periods=60, freq="MS")

#: Where each pixel jumps, and by how much. One never does, and one is empty.
PLACES = np.array([[20, 30, 40], [25, 0, 0]])
SIZES = np.array([[8, -8, 12], [-10, 0, np.nan]])


@pytest.fixture(scope="module")
def cube():
    steps = (np.arange(60)[:, None, None] >= PLACES) * SIZES
    values = steps + np.random.default_rng(0).normal(size=steps.shape)
    coordinates = {"time": DATES, "y": [50.0, 49.5], "x": [1, 2, 3], "height": (("y", "x"), PLACES * 10)}
    return xarray.DataArray(values, coordinates, ("time", "y", "x"))


@pytest.fixture(scope="module")
def fits(cube):
    return jaxcp.fit_many(cube, **QUICK)


def test_a_cube_comes_back_on_its_own_coordinates(cube, fits):
    found = fits.to_xarray()
    assert (isinstance(fits, list), repr(fits)) == (True, "<Fits: 6 series on 2 y × 3 x, 1 empty>")
    assert found["mean"].dims == cube.dims
    xarray.testing.assert_identical(found.coords.to_dataset(), cube.coords.to_dataset())
    np.testing.assert_array_equal(found["count"], [[1, 1, 1], [1, 0, np.nan]])
    np.testing.assert_array_equal(
        found["largest_x"], np.where(PLACES, DATES.values[PLACES], np.datetime64("NaT", "ns"))
    )
    np.testing.assert_allclose(found["largest_size"], np.where(PLACES, SIZES, np.nan), atol=1)
    assert found["status"][1].values.tolist() == ["fitted", "fitted", "empty"]
    assert found["mean"][:, 1, 2].isnull().all()
    alone = jaxcp.fit(cube[:, 0, 1], **QUICK)
    assert alone.changepoints()[0].x == DATES[30]
    np.testing.assert_array_equal(found["mean"][:, 0, 1], alone.mean)
    np.testing.assert_array_equal(found["probability"][:, 0, 1], alone.probability())

    table = fits.to_frame()
    assert table[["series", "name", "y", "x_label", "index"]].values[3].tolist() == [
        3,
        "y=49.5, x=1",
        49.5,
        1,
        25,
    ]
    assert table["x"].tolist() == list(DATES[[20, 30, 40, 25]])
    xarray.testing.assert_identical(pickle.loads(pickle.dumps(fits)).to_xarray(), found)


@pytest.mark.parametrize(
    "arranged",
    [
        lambda cube: cube.transpose("x", "time", "y"),
        lambda cube: cube.stack(pixel=("y", "x")),
        lambda cube: cube.isel(time=np.random.default_rng(0).permutation(60)),
        lambda cube: cube.expand_dims(band=1),
        lambda cube: cube.isel(x=0, y=0),
    ],
)
def test_any_arrangement_gives_the_same_answers_in_that_arrangement(cube, fits, arranged):
    found = jaxcp.fit_many(arranged(cube).chunk(), **QUICK).to_xarray()
    xarray.testing.assert_equal(found["mean"], arranged(fits.to_xarray()["mean"]))


def test_summaries_alone_give_the_same_dataset_across_groups(cube, fits, monkeypatch):
    monkeypatch.setattr(many, "group_size", lambda *_: 2)
    brief = jaxcp.fit_many(cube, summaries_only=True, **QUICK)
    xarray.testing.assert_identical(brief.to_xarray(), fits.to_xarray())
    pd.testing.assert_frame_equal(brief.to_frame(), fits.to_frame())
    assert len(pickle.dumps(brief[0])) < len(pickle.dumps(fits[0])) / 4
    assert brief[0]._series is brief[4]._series
    with pytest.raises(jaxcp.InputError, match="only the default list"):
        brief.to_frame(0.9)
    spoilt = cube.copy()
    spoilt[3, 1, 1] = np.inf
    with pytest.raises(jaxcp.InputError, match=r"series 4 \(y=49.5, x=2\): y is infinite"):
        jaxcp.fit_many(spoilt, summaries_only=True, **QUICK)
    assert jaxcp.fit_cube(spoilt, errors="keep", **QUICK)["status"][1, 1] == "failed"


@pytest.mark.thorough
def test_blocks_are_fitted_on_a_cluster_of_two_processes(cube, fits):
    from dask.distributed import Client, LocalCluster

    lazy = jaxcp.fit_cube(cube.chunk(time=10, y=1), **QUICK)
    by_hand = xarray.map_blocks(jaxcp.fit_cube, cube.chunk(x=1), kwargs=QUICK)
    assert lazy["mean"].chunks == ((60,), (1, 1), (3,))
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **local) as cluster, Client(cluster):
        for result in (lazy, by_hand):
            xarray.testing.assert_equal(result.compute(), fits.to_xarray())


def test_a_long_table_in_any_order(cube, fits):
    table = cube.to_dataframe("value").reset_index().sample(frac=1, random_state=0)
    panel = jaxcp.fit_many(table, by=["y", "x"], y="value", x="time", **QUICK)
    assert sorted(panel.to_frame()[["name", "index"]].values.tolist()) == sorted(
        fits.to_frame()[["name", "index"]].values.tolist()
    )
    assert sum(getattr(fit, "empty", False) for fit in panel) == 1

    # A key that is missing is a group too, and a series lies on its own stretch of x.
    row = table[table["y"] == 50].set_index("time")[["x", "value"]].replace({"x": {3: np.nan}})
    row = row[(row["x"] != 1) | (row.index >= DATES[10])]
    found = jaxcp.fit_many(row, by="x", **QUICK).to_xarray().sortby("x")
    np.testing.assert_array_equal(found["largest_x"], DATES[PLACES[0]])
    assert found["mean"].dims == ("x", "time")
    assert found["mean"].isnull().sum("time").values.tolist() == [10, 0, 0]


def test_error_bars_come_from_a_column_or_a_data_array(cube):
    part = cube[:, 0]
    bars = xarray.DataArray([1.0, 10.0, 100.0], {"x": part["x"]})
    table = part.to_dataframe("value").assign(bar=np.tile(bars, 60))
    for found in (
        jaxcp.fit_many(part, yerr=bars, **QUICK),
        jaxcp.fit_many(table, by="x", y="value", yerr="bar", **QUICK),
    ):
        np.testing.assert_allclose([fit.noise.mean() for fit in found], [1, 0.1, 0.01], rtol=0.3)


def test_maps_show_when_and_how_much(fits):
    when, size = fits.plot()
    np.testing.assert_allclose(size.collections[-1].get_array().filled(0), np.nan_to_num(SIZES), atol=1)
    assert when.collections[-1].get_array()[0, 1] == (DATES[30] - pd.Timestamp(0)).days
    assert (~when.collections[0].get_array().mask).tolist() == [[False] * 3, [False, False, True]]
    shorter = jaxcp.Fits(fits[:3])
    assert shorter.plot().collections[0].get_offsets()[:, 1].tolist() == [0, 1, 2]
    plt.close("all")


def test_a_list_that_was_changed_no_longer_claims_its_coordinates(fits):
    turned = pickle.loads(pickle.dumps(fits))
    turned.reverse()
    assert turned.to_frame()["name"][0] == "y=49.5, x=1"
    assert turned.to_xarray()["count"].dims == ("name",)


def test_a_coordinate_of_text_is_read_and_with_none_the_points_are_counted(cube):
    series = cube[:, 0, 1]
    as_text = series.assign_coords(time=DATES.strftime("%Y-%m-%d").to_numpy())[::-1]
    fit = jaxcp.fit(as_text, **QUICK)
    assert fit.changepoints()[0].x == DATES[30]
    stream = jaxcp.Stream(fit.model)
    for part in (series[:20].drop_vars("time"), series[20:40].drop_vars("time"), series[40:]):
        stream.update(part)
    assert stream.count == 60
    assert [fit.name for fit in jaxcp.fit_many(xarray.Dataset({"a": series}), **QUICK)] == ["a"]
    lazy = jaxcp.fit_cube(series.chunk(), x=2.0 * np.arange(60), **QUICK)
    assert lazy["largest_x"].compute() == 60


@pytest.mark.parametrize("key", ["x", 0])
def test_any_key_gives_a_dataset(cube, key):
    table = cube[:, 0].to_dataframe("a").reset_index()[["x", "a"]].rename(columns={"x": key})
    assert jaxcp.fit_many(table, by=key, **QUICK).to_xarray()["largest_index"].values.tolist() == [20, 30, 40]


def test_a_climate_models_calendar_counts_in_years(cube):
    dates = xarray.date_range("2020-01-01", periods=60, freq="MS", calendar="360_day", use_cftime=True)
    assert jaxcp.fit(cube[:, 0, 1].assign_coords(time=dates), **QUICK).changepoints()[0].x == 2022.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda cube: jaxcp.fit_many(cube, dim="day"), "no dimension 'day'"),
        (lambda cube: jaxcp.fit_many(cube.drop_vars("time").rename(time="k")), "Give it as dim="),
        (lambda cube: jaxcp.fit_many(cube.drop_vars("time").rename(time="k").stack(p=("y", "x"))), "as dim="),
        (lambda cube: jaxcp.fit_many(cube.values), "give a cube as an xarray DataArray"),
        (lambda cube: jaxcp.fit_cube(cube.chunk(), model="stairs"), "unknown model"),
        (lambda cube: jaxcp.fit_cube(cube.chunk(), yerr=cube[::-1, 0, 0]), "other coordinates"),
        (lambda cube: jaxcp.fit_many(cube.to_dataframe("a"), by="x", y="a"), "the one that is x"),
        (lambda cube: jaxcp.fit_many(cube.to_dataframe("a"), by=["x", "x"]), "each only once"),
        (lambda cube: jaxcp.fit_many((t := cube.to_dataframe("a"))[::-1], by=t["height"]), "another order"),
        (lambda cube: jaxcp.fit_many(cube, yerr=cube.sortby("y")), "other coordinates"),
        (lambda cube: jaxcp.fit_many(cube.values[0], dim="time"), "dim= is for an xarray"),
        (lambda cube: jaxcp.fit_many(cube.to_dataframe("a"), by="site"), "by='site' must name one column"),
        (lambda cube: jaxcp.fit_many(cube.to_dataframe("a"), by=["x", "y"]), "as y="),
        (lambda cube: jaxcp.fit_many(cube.to_dataframe("a"), y="a"), "by= to tell its series apart"),
    ],
)
def test_what_is_in_doubt_is_asked(cube, call, message):
    with pytest.raises(jaxcp.InputError, match=message):
        call(cube)
