"""Text that reading a file would change, in columns that hold categories."""

import pytest

from dppjax import Data, DataWarning, InputError, read_table

pytestmark = pytest.mark.filterwarnings("error::dppjax.DataWarning")
CHANGED = [
    (["NA", "EU", "AS", "NA"], "'NA' became blank in 2 rows"),
    (["042", "0042", "7", "7"], "'042', '0042' became the number 42"),
    (["042", "7", "7", "8"], "'042' became the number 42"),
    (["3.1", "3.10", "3.2", "3.2"], "'3.1', '3.10' became the number 3.1"),
]
USES = {
    "response": lambda frame: Data(frame, categorical="code", missing="marginalize"),
    "covariate": lambda frame: Data(frame.y, frame[["code"]].astype("category"), missing="drop"),
    "left": lambda frame: Data.from_formula("y + C(code) ~ 1", frame, missing="drop"),
    "right": lambda frame: Data.from_formula("y ~ C(code)", frame, missing="drop"),
}


@pytest.fixture
def read(tmp_path):
    def read(codes, **options):
        (path := tmp_path / "table.csv").write_text(
            "y,code\n" + "".join(map("{}.5,{}\n".format, range(9), codes))
        )
        return read_table(path, **options)

    return read


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(("codes", "change"), CHANGED)
def test_a_warning_quotes_the_change_and_its_remedy_keeps_the_text(read, codes, change, use):
    with pytest.warns(DataWarning, match=rf"{change}.*as_text=\['code'\]"):
        USES[use](read(codes))
    frame = read(codes, as_text=["Code"])
    assert frame.code.tolist() == codes
    assert USES[use](frame).n == 4


def test_numbers_and_listed_blanks_get_no_warning(read):
    assert Data(read(["3.1", "3.10", "NA", "042"]), missing="drop").n == 3
    assert USES["response"](read(["1", "2", "", "2"])).categories == {"code": (1, 2)}
    assert USES["response"](read(["NA", "EU", "AS"], na_values="NA")).categories == {"code": ("AS", "EU")}


def test_text_is_blank_only_where_it_is_empty_or_listed(read):
    found = read(["NA", "", "-9", "true"], as_text="code", na_values=[-9]).code
    assert found.isna().tolist() == [False, True, True, False] and found[3] == "true"


@pytest.mark.parametrize(("as_text", "message"), [("cod", "Did you mean 'code'"), ([1], "columns' names")])
def test_as_text_needs_names(read, as_text, message):
    with pytest.raises(InputError, match=message):
        read(["1", "2"], as_text=as_text)


@pytest.mark.parametrize("use", [Data, lambda frame: Data(frame.y, frame[["code"]])])
def test_a_word_that_na_values_left_out_is_not_called_a_category(read, use):
    with pytest.raises(InputError, match="add 'NA' to the file's na_values") as raised:
        use(read(["1.5", "3.5", "NA", "2.5"], na_values=[-99]))
    assert "categor" not in str(raised.value)
