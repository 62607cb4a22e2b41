"""Reading a known covariance of the sampling errors, and building one."""

import numpy as np
import pandas as pd
import pytest
from helpers import dense_covariance, with_covariance
from scipy import sparse
from scipy.io import mmwrite

import bayes2sre as b2

FRAME, V = with_covariance(0)
PAIR = np.flatnonzero(FRAME["study"] == "s0")[:2]
OTHER = int(np.flatnonzero(FRAME["study"] != "s0")[0])


def read(frame=FRAME, covariance=V, **options):
    return b2.read(frame, "y", group="study", covariance=covariance, **options)


def covariance_of(data):
    return data._internals.correlations.toarray() * np.outer(data.standard_errors, data.standard_errors)


def changed(places, value, symmetric=True):
    matrix = V.copy()
    matrix[tuple(places)] = value
    if symmetric:
        matrix[tuple(places[::-1])] = value
    return matrix


@pytest.mark.parametrize("form", [np.array, sparse.csc_matrix, sparse.coo_array, pd.DataFrame, np.ndarray.tolist])
def test_any_form_of_matrix_gives_the_errors_alone(form):
    data = read(FRAME.drop(columns="se"), form(V))
    np.testing.assert_allclose(covariance_of(data), V, atol=1e-14)
    assert "a known covariance" in repr(data)


def test_it_follows_its_rows_through_every_way_of_losing_them():
    frame = FRAME.assign(y=FRAME["y"].mask(FRAME.index == 3), x=FRAME["x"].mask(FRAME.index == 5))
    matrix = V.copy()
    matrix[7], matrix[:, 7] = np.nan, np.nan
    with pytest.warns(b2.DataWarning, match="Dropped"):
        data = read(frame, matrix, where="se > 0.2").subset("se < 0.95")
        fit = b2.fit_reml(data, "~ x", vcov="CR1")
    kept = fit.data.rows.to_numpy()
    assert not {3, 5, 7} & set(kept) and len(kept) < len(FRAME) - 3
    np.testing.assert_allclose(covariance_of(fit.data), V[np.ix_(kept, kept)], atol=1e-14)
    direct = b2.fit_reml(read(FRAME.iloc[kept[::-1]], V[np.ix_(kept[::-1], kept[::-1])]), "~ x", vcov="CR1")
    np.testing.assert_allclose(fit.summary(), direct.summary(), rtol=1e-5)
    assert data.ungrouped()._internals.correlations is None


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (V[1:, 1:], f"has {len(V) - 1} rows and {len(V) - 1} columns, but the table has {len(V)} rows"),
        (V[0], "one square matrix"),
        ([np.eye(2), np.eye(3)], "block_diag"),
        (V + 0j, "one square matrix of numbers"),
        (changed(PAIR, 0.0, symmetric=False), rf"not symmetric in rows {PAIR[0]}\b.*\b{PAIR[1]}\."),
        (changed(PAIR, 5.0), rf"not positive semi-definite in rows {PAIR[0]}\b"),
        (changed(PAIR, np.nan), rf"missing or infinite entry in rows {PAIR[0]}\b"),
        (changed([PAIR[0], OTHER], 1e-4), rf"links different studies, in rows.* {OTHER}\b"),
        (changed([4, 4], 1.1 * V[4, 4]), r"diagonal that disagrees .* in row 4\."),
        (changed([4, 4], -1.0), r"not a positive number of usable size in row 4\."),
    ],
)
def test_a_bad_matrix_is_refused_with_its_rows(matrix, message):
    with pytest.raises(b2.DataError, match=message):
        read(covariance=matrix)


def test_the_diagonal_alone_can_be_trusted_and_a_singular_block_is_noted():
    np.testing.assert_allclose(read(covariance=4 * V, se=False).standard_errors, 2 * FRAME["se"])
    with pytest.raises(b2.DataError, match="Name the column of studies"):
        b2.read(FRAME, "y", "se", covariance=V)
    with pytest.warns(b2.DataWarning, match="singular in rows"):
        data = read(covariance=dense_covariance(FRAME["se"], FRAME["study"], 0, 0, 1.0))
    nearly = b2.fit_reml(b2.read(FRAME, "y", "se", "study"), rho=1 - 1e-8)
    np.testing.assert_allclose(b2.fit_reml(data).summary(), nearly.summary(), rtol=1e-4)


def test_a_sparse_matrix_of_a_long_table_stays_sparse():
    frame = pd.DataFrame({"y": np.random.default_rng(0).normal(size=120_000), "se": 0.5})
    frame["study"] = np.arange(len(frame)) % 40_000  # The dense matrix would take 115 GB.
    data = read(frame, b2.sampling_covariance(frame, se="se", group="study", rho=0.3))
    expected = b2.fit_mom(b2.read(frame, "y", "se", "study"), rho=0.3, vcov="model").summary()
    np.testing.assert_allclose(b2.fit_mom(data, vcov="model").summary(), expected, rtol=1e-8)


WRITERS = {
    "plain.csv": lambda path: np.savetxt(path, V, delimiter=","),
    "spaces.txt": lambda path: np.savetxt(path, V),
    "pandas.csv": lambda path: pd.DataFrame(V).to_csv(path),
    "header.csv": lambda path: pd.DataFrame(V).to_csv(path, index=False),
    "r.csv": lambda path: pd.DataFrame(V, range(1, len(V) + 1)).add_prefix("V").to_csv(path, quoting=2),
    "table.txt": lambda path: pd.DataFrame(V).add_prefix("V").to_csv(path, sep=" ", index_label=False),
    "commas.csv": lambda path: pd.DataFrame(V, FRAME["study"], FRAME["study"]).to_csv(path, sep=";", decimal=","),
    "ids.csv": lambda path: pd.DataFrame(V, *[FRAME["x"].round(1).astype(str).tolist()] * 2).to_csv(path, quoting=2),
    "names.csv.gz": lambda path: pd.DataFrame(V, *[FRAME["study"] + "; Jones, 1"] * 2).to_csv(path),
    "wide.tsv": lambda path: pd.DataFrame(V).to_csv(path, sep="\t", encoding="utf-16", header=False, index=False),
    "padded.csv": lambda path: pd.DataFrame(np.pad(V, [(0, 2), (0, 1)], constant_values=np.nan)).to_csv(path),
    "dense.npy": lambda path: np.save(path, V),
    "sparse.npz": lambda path: sparse.save_npz(path, sparse.csr_array(V)),
    "sparse.mtx": lambda path: mmwrite(path, sparse.coo_array(V)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_files(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    np.testing.assert_allclose(covariance_of(read(covariance=path)), V, atol=1e-13)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(b2.DataError):
        read(covariance=path)


def test_other_formats_are_named_as_such(tmp_path):
    pd.DataFrame(V).to_excel(tmp_path / "V.xlsx")
    pd.DataFrame(V).add_prefix("V").to_parquet(tmp_path / "V.parquet")
    for path in tmp_path.iterdir():
        with pytest.raises(b2.DataError, match="Save it as CSV"):
            read(covariance=path)


def test_the_command_line(cli, tmp_path):
    FRAME.to_csv(table := tmp_path / "table.csv", index=False)
    WRITERS["r.csv"](matrix := tmp_path / "V.csv")
    flags = table, "--estimate", "y", "--group", "study", "--covariance", matrix
    assert cli("mom", *flags, "--json").json["pooled"]["se"] == pytest.approx(b2.fit_mom(read()).pooled()["se"])
    found = cli("estimate", *flags, "--method", "reml", "--formula", "~ x", "--random", "1 + x | study", "--json").json
    expected = b2.fit_reml(read(), "~ x", random="x | study")
    assert found["pooled"]["prediction_upper"] == pytest.approx(expected.pooled()["prediction_upper"], rel=1e-4)
    assert "no --rho to give" in cli("mom", *flags, "--rho", "0.5", status=2).err
    assert "most influential study" in cli("sensitivity", *flags, "--influence").out


def test_one_rho_and_a_rho_by_kind():
    same_kind = FRAME["outcome"].to_numpy(object)[:, None] == FRAME["outcome"].to_numpy(object)
    high, low = (dense_covariance(FRAME["se"], FRAME["study"], 0, 0, rho) for rho in (0.7, 0.2))
    np.testing.assert_allclose(b2.sampling_covariance(FRAME, se="se", group="study", rho=0.7).toarray(), high)
    found = b2.sampling_covariance(FRAME, variance="se^2", group="study", rho=0.7, kind="outcome", rho_between=0.2)
    np.testing.assert_allclose(found.toarray(), np.where(same_kind, high, low))


def test_shared_controls_give_the_covariance_of_differences_in_means():
    # Each row is a treated arm's mean less a control arm's, and each person has a variance of 1.
    sizes = np.array([20, 35, 50, 10, 15, 40, 25, 30, 12])
    treated, control = [0, 1, 3, 6, 8], [2, 2, 4, 7, 7]
    contrasts = np.eye(9)[treated] - np.eye(9)[control]
    expected = contrasts / sizes @ contrasts.T
    frame = pd.DataFrame({"study": list("aaabb"), "arm": list("xxyxx"), "n1": sizes[treated], "n0": sizes[control]})
    options = {"variance": "vi", "group": "study", "totals": ("n1", "n0")}
    frame["vi"] = np.diag(expected)
    np.testing.assert_allclose(b2.sampling_covariance(frame, shared="arm", **options).toarray(), expected)
    one_each = b2.sampling_covariance(frame.drop(2), shared="control", **options).toarray()
    np.testing.assert_allclose(one_each, np.delete(np.delete(expected, 2, 0), 2, 1))
    with pytest.warns(b2.DataWarning, match="different sizes in rows 0"):
        b2.sampling_covariance(frame, shared="control", **options)
    with pytest.warns(b2.DataWarning, match="none shares a control"):
        b2.sampling_covariance(frame.assign(Control=range(5)), shared="control", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance": "se"}, "either variance or se"),
        ({"kind": "outcome"}, "kind and rho_between together"),
        ({"shared": "outcome"}, "together with totals"),
        ({"shared": "outcome", "totals": ("se", "x"), "rho": 0.5}, "Leave out rho"),
        ({"shared": "outcome", "totals": ("se", "x")}, "missing or not positive in rows"),
        ({"kind": "outcome", "rho_between": 1.5}, "rho_between must be a number"),
        ({"kind": "gap", "rho_between": 0.1}, "'gap' is blank in row 2"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(b2.DataError, match=message):
        b2.sampling_covariance(FRAME.assign(gap=FRAME["x"].mask(FRAME.index == 2)), se="se", group="study", **options)


def test_a_row_without_a_variance_is_left_for_read_to_drop():
    frame = FRAME.assign(se=FRAME["se"].mask(FRAME.index == PAIR[0]))
    with pytest.warns(b2.DataWarning, match=f"Dropped 1 row with no value in 'covariance': row {PAIR[0]}"):
        assert len(read(frame, b2.sampling_covariance(frame, se="se", group="study"))) == len(frame) - 1
