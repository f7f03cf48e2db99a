import numpy as np
import pytest

import dppjax
from examples import datasets, simulated

FILMS = [
    "title,country,year_release,box_office,person_of_color",
    "Unreleased,UK,1971,-,0",
    "Molière,US/UK,2013,$56.7M,1",
    "Small,UK,1920,$537K,0",
    "Large,US,1995,$2M,0",
]


@pytest.mark.parametrize("line_end", ["\n", "\r"])
def test_biopics_are_coded_as_in_the_paper(tmp_path, line_end):
    path = tmp_path / "films.csv"
    path.write_bytes(line_end.join(FILMS).encode("latin-1"))
    data = datasets.biopics(path)
    np.testing.assert_allclose(np.exp(data.y), [56.7e6, 537e3, 2e6])
    assert data.x_names == ("year", "uk", "other_country", "white")
    np.testing.assert_allclose(data.x, [[9.3, 0, 1, 0], [0, 1, 0, 1], [7.5, 0, 0, 1]])


def test_an_unreadable_amount_is_quoted(tmp_path):
    path = tmp_path / "films.csv"
    path.write_text("\n".join([*FILMS, "Odd,US,2000,lots,0"]), encoding="latin-1")
    with pytest.raises(dppjax.InputError, match="'lots'"):
        datasets.biopics(path)


def test_missing_columns_are_named(folder):
    with pytest.raises(dppjax.InputError, match="lacks AQI, Latitude, Longitude"):
        datasets.air_quality(folder / "mqr2011_sim.csv")


def test_air_quality_is_standardised_within_the_americas(tmp_path):
    path = tmp_path / "air.csv"
    path.write_text("Latitude,Longitude,AQI\n40,-74,10\n22,88,300\n38,-121,20\n25,-100,30\n")
    data = datasets.air_quality(path)
    np.testing.assert_allclose(data.y, [-1, 0, 1])
    assert data.x[:, data.x_names.index("longitude")].tolist() == [-74, -121, -100]


def test_a_sound_download_is_kept_and_reused(tmp_path, published_file, monkeypatch):
    (tmp_path / "biopics.csv").write_text("a damaged copy")
    path = datasets.download_biopics(tmp_path)
    assert path.read_bytes() == published_file.read_bytes()
    monkeypatch.setattr(datasets, "BIOPICS_URL", (tmp_path / "gone").as_uri())
    assert datasets.download_biopics(tmp_path) == path


def test_a_download_with_another_hash_is_not_kept(tmp_path, folder, monkeypatch):
    monkeypatch.setattr(datasets, "BIOPICS_URL", (folder / "mqr2011_sim.csv").as_uri())
    with pytest.raises(dppjax.InputError, match="SHA-256"):
        datasets.download_biopics(tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_failed_download_gives_the_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets, "BIOPICS_URL", (tmp_path / "gone").as_uri())
    with pytest.raises(dppjax.InputError, match="pass its path"):
        datasets.download_biopics(tmp_path)


def test_the_simulated_truth_is_the_mean_of_the_simulated_rows():
    rows, truth = simulated.subsampling(0, n=400_000)
    assert len(truth) == 12
    for x1, x2, x3, mean in truth.itertuples(index=False):
        near = rows.y[(abs(rows.x1 - x1) < 0.05) & (rows.x2 == x2) & (rows.x3 == x3)]
        assert abs(near.mean() - mean) < 4 * near.sem()
