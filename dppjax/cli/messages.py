"""The library's advice, which names Python arguments, in the command line's terms."""

import re
import sys

_FLAGS = "missing|decimal|delimiter|encoding|sheet|skip_rows|na_values|thin|until|capacity|dtype|resolution"
_REWRITES = {
    r"\bmin_ess=": "--min-ess ",
    r"\bmin_ess\b": "--min-ess",
    r"\bmax_seconds\b": "--max-seconds",
    r"\bheader=True": "--header",
    r"\bheader=False": "--no-header",
    r"\bn_(chains|draws|warmup)=": r"--\1 ",
    r"\bn_(chains|draws|warmup)\b": r"--\1",
    rf"""\b({_FLAGS})=(["']?)(\w+)\2""": r"--\1 \3",
    rf"\b({_FLAGS})=": r"--\1 ",
    r'\b(floor|ceiling)="auto"': r"--\1 auto",
    r"--skip_rows": "--skip-rows",
    r"--na_values( (?=[.,]))?": "--na-values",
    r"as_text=\[(.*?)\]": r"--as-text \1",
    r"window=\(low, high\)": "--window LOW HIGH",
    r"variance=InverseGamma\(shape, scale\)": "--variance SHAPE SCALE",
    r"`?(fit = )?fit\.resume\(\)`?": "`dppjax resume`",
    r"fit\.extend\(\)": "`dppjax resume --draws N`",
    r"fit\.diagnostics\(\)": "`dppjax summary --full`",
    r"fit\.summary\(full=True\)": "`dppjax summary --full`",
    r"Data\(weights=\.\.\.\)": "--survey-weights",
    r"fit\.clusters\(('vi')?\)": "clusters.csv",
    r"fit\.groups\([^()]*\)\.table": "groups.csv",
    r"fit\.groups\(n=(\d+)\)": r"--groups \1",
    r"categorical=\[(.*?)\]": r"--categorical \1",
    r"ordinal=\[(.*?)\]": r"--ordinal \1",
    r"\b(floor|ceiling)=\{(.*?): (.*?)\}": r"--\1 \2=\3",
    r"""kinds=\{(.*?): "(.*?)"\}""": r"--kinds \1=\2",
    r"\bfactors=None": "--factors 0",
    r"\bfamily=StudentT\b": "--family student-t",
    r"fit\.save\(\)": "`dppjax fit`",
    r"astype\('category'\) or with C\(\.\.\.\) in a formula": "C(...) in --formula",
    r"\b([xy]|frame) column\b": "column",
    r"\b(The )?frame has\b": "The table has",
}


def translate(text: str) -> str:
    for pattern, replacement in _REWRITES.items():
        text = re.sub(pattern, replacement, text)
    return text


def say(message: str) -> None:
    """One line on standard error, which leaves standard output to the results."""
    print("dppjax:", translate(" ".join(message.splitlines()).strip()), file=sys.stderr)
