"""`dppjax predict` with blanks and codes, on fits that were made without a sampler."""

import io

import numpy as np
import pandas as pd
import pytest

import dppjax
from dppjax.cli import main
from tests.synthetic import make_run

pytestmark = pytest.mark.usefixtures("no_subsamples")


@pytest.fixture
def predict(tmp_path, capsys):
    def predict(kinds, text, *options):
        frame = {"a": make_run().view.data.y, "kind": kinds * 12}
        dppjax.Fit(make_run("plain", data=dppjax.Data(frame, categorical="kind"))).save(tmp_path / "fit.nc")
        (tmp_path / "new.csv").write_text(text)
        assert main(["predict", str(tmp_path / "fit.nc"), str(tmp_path / "new.csv"), *options]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out), dtype={"kind": str}, keep_default_na=False)

    return predict


def test_only_columns_with_blanks_are_filled_and_after_the_groups(predict):
    rows = predict(["f", "m"], "a,kind\n10,f\n,m\n16,m\n", "--missing", "marginalize")
    assert list(rows)[:4] == ["row", "a", "kind", "group"]
    assert [name for name in rows if "filled" in name] == list(rows)[-3:]
    assert list(rows)[-3:] == ["a_filled", "a_filled_lower", "a_filled_upper"]
    assert np.isin(rows.group, range(3)).all()


@pytest.mark.parametrize("kinds", [["NA", "EU"], ["042", "0042"]])
def test_the_fits_codes_are_read_as_they_are_written(predict, kinds):
    rows = predict(kinds, f"a,kind\n13,{kinds[0]}\n13,{kinds[1]}\n")
    assert rows.kind.tolist() == kinds
    assert rows.log_density[0] != rows.log_density[1]


def test_a_word_for_a_missing_value_that_is_no_level_stays_blank(predict):
    rows = predict(["042", "A1"], "a,kind\n13,042\n13,NA\n", "--missing", "marginalize")
    assert rows.kind.tolist() == ["042", "NA"] and rows.kind_filled[1] != "NA"


def test_the_warning_about_codes_names_the_flag(tmp_path, capsys):
    (tmp_path / "table.csv").write_text("a,kind\n1.5,NA\n2.5,EU\n3.5,AS\n")
    options = ["--response", "a", "--categorical", "kind", "--missing", "drop", "--rho", "-1"]
    assert main(["fit", str(tmp_path / "table.csv"), *options, "--out", str(tmp_path / "out")]) == 2
    assert (
        "say so in --na-values. To keep its text, read the file with --as-text 'kind'."
        in capsys.readouterr().err
    )
