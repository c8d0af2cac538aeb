"""What a column's name says that it holds."""

import re
from dataclasses import dataclass
from typing import Literal

Role = Literal["z", "k", "value", "error"]
Power = Literal["P", "kP/pi"]

_GREEK = str.maketrans({"σ": " sigma ", "δ": " delta ", "π": " pi ", "α": "a", "å": " angstrom "})
_UNITS = r"km ?s( 1)?|s ?km( 1)?|km 1 s|kms|skm"
_ERROR_WORD = r"sigma|sig|err(?:or)?s?|stat(?:istical)?|syst?(?:ematics?)?|unc(?:ert\w*)?|sd|std|stdd?ev|var(?:iance)?"
_POWER_WORD = r"p|pk|p ?1 ?d|pf|pflux|plya|pofk|(?:1 ?d |lya |flux )*power(?: spectrum)?"
_VALUE_WORD = r"values?|val|y|data|obs|observed|observations?|measured|measurements?|outputs?|results?"
_CENTRE = r"c|cent(?:er|re|ral)|mid|mean|eff|avg?|bins?|values?"
_PATTERNS: dict[Role, str] = {
    "z": rf"(?:mean |bar )?(?:z|redshift|redshift z) ?(?:lya|abs|bar|{_CENTRE})?",
    "k": rf"(?:(?:log|lg|ln) ?(?:10)? ?)?(?:k|wave ?numbers?(?: k)?) ?(?:par|parallel|{_CENTRE})?",
}
# Estimates that are published beside the measured power.
_OTHER_POWER = r"noise|n|sb ?\d*|side ?band|metals?|fid\b.*|fiducial|smooth|smoothed|model|theory"


@dataclass(frozen=True)
class Heading:
    role: Role | None = None
    power: Power | None = None  # that a value is, or that an error is of
    logarithm: Literal["log", "log10", "ln"] | None = None
    length: Literal["Mpc", "A"] | None = None  # in the unit, in place of a velocity
    form: Literal["variance", "fraction", "percent"] | None = None  # of an error that is not a standard deviation


def heading(name: str) -> Heading:
    text = re.sub(r"\\(?:rm|mathrm|text|textrm|left|right)\b", " ", name.casefold()).translate(_GREEK)
    words = " ".join(re.findall(r"[a-z]+|\d+", text))
    length = "Mpc" if "mpc" in words else "A" if re.search(r"\b(ang|angstroms?|aa|1 a|a 1)\b", words) else None
    # Units go, whether in brackets or not, but the argument in log(k) stays.
    stem = re.sub(r"\[.*?\]", " ", text) if length or not re.match(r"\W*(log|lg|ln)", text) else text
    stem = " ".join(re.findall(r"[a-z]+|\d+", stem))
    stem = re.sub(rf" (?:in )?(?:{_UNITS}|(?:1 |h )?(?:1 )?(?:c?mpc|angstroms?|ang|aa|1 a|a 1)\b.*)(?= |$)", "", stem)
    logarithm = re.search(r"\b(log ?10|lg|ln|log)(?= |k|p|delta)", stem)
    return Heading(
        _role(stem),
        _power(re.sub(r"^(log ?10|lg|ln|log) ?", "", stem)),
        logarithm and ("ln" if logarithm[1] == "ln" else "log" if logarithm[1] == "log" else "log10"),  # type: ignore[arg-type]
        length,  # type: ignore[arg-type]
        _form(text, stem),
    )


def has_role(name: str) -> bool:
    return heading(name).role is not None


def _role(stem: str) -> Role | None:
    for role, pattern in _PATTERNS.items():
        if re.fullmatch(pattern, stem):
            return role
    stem = re.sub(r"^(log ?10|lg|ln|log) ?", "", stem)
    if re.fullmatch(rf"(?:{_ERROR_WORD}|e|d|delta) ?[kzx]|[kzx] ?(?:{_ERROR_WORD})", stem):
        return None
    subject = rf"(?:{_POWER_WORD}|{_VALUE_WORD}|k ?pk?|flux|tot|total|delta)"
    if re.search(rf"\b{subject}?(?:{_ERROR_WORD}){subject}?\b|^e\b|^(?:e|d|delta) ?{subject}\b|standard dev", stem):
        return "error"
    if re.fullmatch(rf"(?:{_POWER_WORD})(?: k)? ?(?:{_OTHER_POWER})(?: k)?", stem):
        return None
    return "value" if _power(stem) or re.fullmatch(rf"(?:{_VALUE_WORD})|k ?pk?(?: k)?", stem) else None


def _power(stem: str) -> Power | None:
    if re.search(r"\bk ?(?:p|err|sig).*pi\b|\b(?:delta|d) ?(?:f |flux |lya )?(?:2|sq|squared)\b|dimensionless", stem):
        return "kP/pi"
    subject = re.sub(rf"^(?:(?:{_ERROR_WORD}|e|d|delta) ?)+", "", stem)
    return "P" if re.match(rf"(?:{_POWER_WORD})(?:\b|{_ERROR_WORD}|tot|corr|raw|obs|final)", subject) else None


def _form(text: str, stem: str) -> Literal["variance", "fraction", "percent"] | None:
    if "%" in text or "percent" in stem:
        return "percent"
    if re.search(r"\b(rel|relative|frac|fractional)\b", stem) or re.search(r"/ *(p|pk|y|value)\b", text):
        return "fraction"
    return (
        "variance" if re.search(r"\bvar(iance)?\b", stem) or re.search(r"sigma\W*(_\W*\w+\W*)?\^\W*2", text) else None
    )
