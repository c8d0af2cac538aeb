"""What a column's name says that it holds. Only a whole name counts, apart from its unit, case and punctuation."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

Role = Literal["z", "k", "value", "error"]
Power = Literal["P", "kP/pi"]
Logarithm = Literal["log", "log10", "ln"]
Form = Literal["variance", "fraction", "percent", "inverse"]

_LONGEST = 200  # characters of a name that are looked at
_BASES: dict[str, Logarithm] = {"log": "log", "log10": "log10", "lg": "log10", "ln": "ln"}
_LOGARITHM = r"(?:log ?10|lg|ln|log) ?"
_ANGSTROM = r"angstroms?|ang|aa|1 a|a 1"
_GREEK = str.maketrans({"σ": " sigma ", "±": " error ", "δ": " delta ", "π": " pi ", "α": "a", "å": " angstrom "})
_POWER_OF_TEN = re.compile(r"(?<![\w.{])(?:10(?:\^|\*\*)|1e[+-]?\d|100+ ?[*×x ]\D)|[*×] ?10+\b")
_UNITS = r"km ?s( 1)?|s ?km( 1)?|km 1 s|kms|skm"
_CENTRE = r"c|cent(?:er|re|ral)|mid|mean|eff|avg?|bins?|values?"
_PLACES: dict[Role, str] = {
    "z": rf"(?:mean |bar )?(?:z|redshift|redshift z) ?(?:lya|abs|bar|{_CENTRE})?",
    "k": rf"(?:{_LOGARITHM})?(?:k|wave ?numbers?(?: k)?) ?(?:par|parallel|{_CENTRE})?",
}

# These are matched against a name without its spaces.
_POWER = r"(?:(?:1d|lya|flux)*power(?:spectrum)?|p(?:1d|f|flux|lya)?(?:ofk|k)?)"
_OF_FLUX = r"(?:f|flux|lya)?"
_DIMENSIONLESS = (
    rf"k{_POWER}(?:2?pi)?|{_POWER}kpi|(?:delta|d){_OF_FLUX}(?:2|sq|squared){_OF_FLUX}k?|dimensionless{_POWER}"
)
_VALUE = r"y?(?:values?|val|data|obs|observed|observations?|measured|measurements?|outputs?|results?)|y|valueat[a-z]"
_SUBJECT = rf"(?:log10|lg|ln|log)?(?:{_POWER}|{_DIMENSIONLESS}|{_VALUE})"
_ERROR = (
    r"sigma|sig|err(?:or)?(?:bar)?s?|stat(?:istical)?|syst?(?:ematics?)?|unc(?:ert|ertainty|ertainties)?"
    r"|sd|sem|std|stdd?ev|(?:standard|std)dev(?:iation)?|i?var(?:iance)?"
)
_BESIDE = (
    r"tot|total|standard|1|10+|68|abs|absolute|rel|relative|frac|fractional|percent|inv|inverse|its|of|in|on"
    r"|exp|experimental|meas|est|estimated?|boot|bootstrap|jack|jackknife|noise|rms"
)
# Names that may well be errors, but not one standard deviation: sigma2, 2sigma, err (95%), CI.
_NOT_ONE_SIGMA = re.compile(
    r"(?<![a-z\d] )\b(?:[2-9]|1 \d+|two|three) ?sig|(?:sigma|sig|err|error|sd|std) ?(?:[2-9]|sq|squared)\b"
    r"|(?:sigma|err|error|unc\w*) (?:[2-9] sig|(?:90|95|99)\b)|\b(?:ci|90|95|99) ?(?:ci|cl|conf|err|unc)|\bci\b"
)
# Estimates that are published beside the measured power.
_OTHER_POWER = r"noise|n|sb\d*|sideband|metals?|fid.*|smooth|smoothed|model|theory"
_LABEL = re.compile(
    r"#|i|id|idx|index|n[or]\.?|row|bin|run|sim|simulation|model|seed|(sim|run|model)\W?_?id|unnamed.*", re.I
)
_TIME = re.compile(r"t|(?i:(?:.*[\W_])?(?:date|time|datetime|timestamp|year|day|doy|hour|[bhm]?jd)s?(?:[\W_].*)?)")
_SIMULATED = re.compile(
    r"\b(?:q|y)?(?:sim|simulated|simulation|model|modell?ed|pred|predicted|prediction|calc|calculated|computed|fit|fitted)\b"
)
# What a program says of its own run, or of how well it fits.
_SCORE = re.compile(
    r"\b(?:cpu|wall|walltime|runtime|elapsed|iter|iterations?|noise|res|resid|residuals?|misfit|loss|cost|score|chi"
    r"|chisq|rmse?|mse|mae|nse|kge|loglike?|likelihood|pull|weights?)\b"
)
_UPPER, _LOWER = r"\+|upper|up|high|hi|plus|pos|max", r"-|lower|low|lo|down|dn|minus|neg|min"
_SYNONYMS = {"t": "time", "l": "ell", "ℓ": "ell", "multipole": "ell"}


@dataclass(frozen=True)
class Heading:
    role: Role | None = None
    power: Power | None = None  # that a value is, or that an error is of
    logarithm: Logarithm | None = None
    length: Literal["Mpc", "A"] | None = None  # in the unit, in place of a velocity
    scaled: bool = False  # by a power of ten
    form: Form | None = None  # of an error that is not a standard deviation
    unclear: bool = False  # whether an error is one standard deviation


@lru_cache(maxsize=4096)
def heading(name: str) -> Heading:
    text, stem = _text(name), _stem(name)
    logarithm = re.search(r"\b(log ?10|lg|ln|log)(?= |k|p|delta)", stem)
    form = _form(text, stem)
    unclear = form not in ("variance", "inverse") and bool(_NOT_ONE_SIGMA.search(_words(text)))
    role = next((role for role, pattern in _PLACES.items() if re.fullmatch(pattern, stem)), None)
    if role is None and any(re.fullmatch(_SUBJECT, letters) for letters in _spellings(name)):
        role = "value"
    elif role is None and not unclear and _is_error(name, rf"{_SUBJECT}|flux|", squared=form is not None):
        role = "error"
    return Heading(
        role=role,
        power=_power(re.sub(f"^{_LOGARITHM}", "", stem)),
        logarithm=_BASES[logarithm[1].replace(" ", "")] if logarithm else None,
        length="Mpc" if "mpc" in text else "A" if re.search(rf"\b({_ANGSTROM})\b", _words(text)) else None,
        scaled=bool(_POWER_OF_TEN.search(text)),
        form=None if unclear else form,
        unclear=unclear,
    )


def has_role(name: str) -> bool:
    return heading(name).role is not None


def is_error_of(name: str, subject: str) -> bool:
    """Whether it is an error's name joined to the name `subject`, as are mu_err, e_mu and dmu."""
    said, letters = heading(name), _spellings(subject)[-1]
    if not letters or said.unclear or not _is_error(name, letters, squared=said.form is not None):
        return False
    # Without a mark between them only the letter case tells dT, an error, from dt.
    return without_unit(name)[1:].casefold() != letters or without_unit(name)[1:] == without_unit(subject)


def hints_at_errors(name: str) -> bool:
    """Whether a part of the name speaks of errors. That is ground for a question or a doubt, never for a reading."""
    loose = r"err|sigma|uncert|stde?v|\b(?:e|sig|stat|syst?|unc|sd|se|sem|std|i?var|variance|rms)\b"
    return heading(name).unclear or heading(name).role == "error" or bool(re.search(loose, _stem(name)))


def may_be_the_power(name: str) -> bool:
    """Whether a flux power's table may hold the measurement under this name, as under P_corrected but not P_noise."""
    other = re.fullmatch(rf"{_POWER}(?:{_OTHER_POWER})k?", _spellings(name)[-1])
    return heading(name).power is not None and not other and not hints_at_errors(name)


def is_label(name: str) -> bool:
    """Whether the column only numbers or names the rows."""
    return bool(_LABEL.fullmatch(name))


def is_time(name: str) -> bool:
    return bool(_TIME.fullmatch(without_unit(name))) and not is_score(name) and not hints_at_errors(name)


def is_simulated(name: str) -> bool:
    """Whether a word of the name says that a model gave it, as in Q_sim."""
    return bool(_SIMULATED.search(_stem(name)))


def is_score(name: str) -> bool:
    return bool(_SCORE.search(_stem(name)))


def are_two_sides(upper: str, lower: str) -> bool:
    """Whether the names differ only as error+ and error- do, or err_hi and err_lo."""
    stems = [
        re.subn(rf"(?<![a-z\d])(?:{side})(?![a-z\d])|(?:{side})$", "", without_unit(name).casefold())
        for name, side in ((upper, _UPPER), (lower, _LOWER))
    ]
    return stems[0] == stems[1] and stems[0][1] == 1


def same_name(one: str, other: str) -> bool:
    """Whether two files call a column the same, apart from its unit."""
    role = heading(one).role
    if role in _PLACES:
        return role == heading(other).role
    first, second = (_SYNONYMS.get(letters, letters) for letters in map(bare_name, map(without_unit, (one, other))))
    return bool(first) and first == second


def same_unit(one: str, other: str) -> bool:
    """False only if both names state a unit, and they are written with different letters."""
    units = [sorted(re.findall(r"[^\W\d_]+", name[len(without_unit(name)) :].casefold())) for name in (one, other)]
    return not all(units) or units[0] == units[1]


def in_other_units(one: str, other: str) -> bool:
    """Whether both names end in a unit, and these differ. Neither the r of g(r) nor "(1 sigma)" is a unit."""
    ends = [re.search(r"\S(?:\s*\[([^\[\]]*)\]|\s+\(([^()]*)\))$", name) for name in (one, other)]
    units = [end[1] or end[2] or "" for end in ends if end]
    is_remark = any(hints_at_errors(unit) or re.fullmatch(_BESIDE, unit.casefold()) for unit in units)
    return len(units) == 2 and not is_remark and not same_unit(f"x [{units[0]}]", f"x [{units[1]}]")


def on_other_scales(one: str, other: str) -> bool:
    """Whether they state different units, or one is the logarithm of the other."""
    plain = [re.sub(rf"(?i)^\W*{_LOGARITHM}(?:_|\(([^()]*)\))?", r"\1", name) for name in (one, other)]
    is_logarithm = (plain[0] == one) != (plain[1] == other) and same_name(*plain)
    return is_logarithm or in_other_units(one, other)


@lru_cache(maxsize=4096)
def without_unit(name: str) -> str:
    """The name without the brackets at its end. Those of P(k) and of an index, as in c_rdf[2], stay."""
    group = r"\s*(?:\[(?!\d+\])[^\[\]]*\]|\((?!k\)|\d+\))[^()]*\))(?:\^-?\d)?"
    return re.sub(rf"(?<=\S)(?:{group})+$", "", name)


def bare_name(name: str) -> str:
    """The name in lower case, without spaces, dashes, underscores and LaTeX's marks."""
    return re.sub(r"[\s_$\\{}-]", "", name.casefold())


def _text(name: str) -> str:
    return re.sub(r"\\(?:rm|mathrm|text|textrm|left|right)\b", " ", name[:_LONGEST].casefold()).translate(_GREEK)


def _words(text: str) -> str:
    return " ".join(re.findall(r"[a-z]+|\d+", text))


def _stem(name: str) -> str:
    """The name's words without a unit in square brackets, or one of a flux power."""
    text = _text(name)
    stem = _words(text if re.match(r"\W*(log|lg|ln)", text) else re.sub(r"\[.*?\]", " ", text))
    return re.sub(rf" (?:in )?(?:{_UNITS}|(?:1 |h )?(?:1 )?(?:c?mpc|{_ANGSTROM})\b.*)(?= |$)", "", stem)


def _spellings(name: str) -> list[str]:
    """Its letters and digits, with and without what stands in round brackets, which may be a unit or an argument."""
    bare = name if re.match(r"\W*(log|lg|ln)", name, re.I) else without_unit(name)
    return [_stem(form).replace(" ", "") for form in (name, bare)]


def _is_error(name: str, subject: str, squared: bool) -> bool:
    affix = rf"(?:{_ERROR}|{_BESIDE}{'|2' * squared}){{0,4}}"
    error = rf"{affix}(?:{_ERROR}){affix}"
    short = rf"(?:e|(?:d|delta)(?=.))(?:{subject})(?:tot|total|stat|syst?)?"
    pattern = rf"{error}(?:{subject}){affix}|{affix}(?:{subject}){error}|{short}"
    return any(re.fullmatch(pattern, letters) for letters in _spellings(name))


def _power(stem: str) -> Power | None:
    if re.search(r"pi\b", stem):
        return "kP/pi" if re.search(r"\bk|pk", stem) and not re.search(r"[23] ?pi|pi 2|k [23]", stem) else None
    if re.search(r"\b(?:delta|d) ?(?:f |flux |lya )?(?:2|sq|squared)\b|dimensionless", stem):
        return "kP/pi"
    subject = re.sub(rf"^(?:(?:{_ERROR}|e|d|delta) ?)+", "", stem)
    power = r"p|pk|p ?1 ?d|pf|pflux|plya|pofk|(?:1 ?d |lya |flux )*power"
    return "P" if re.match(rf"(?:{power})(?:\b|{_ERROR}|tot|corr|raw|obs|final)", subject) else None


def _form(text: str, stem: str) -> Form | None:
    if re.search(r"\b(ivar|inv(erse)? ?(var|sig|err))", stem) or re.match(r"\W*1 ?/\W*(var|sig|err)", text):
        return "inverse"
    if re.search(r"(?<![\d ]) ?%|[a-z] %", text) or "percent" in stem:
        return "percent"
    if re.search(r"\b(rel|relative|frac|fractional)(?= |$|err|unc)|(err|error)(rel|frac)\b", stem) or re.search(
        r"/ *(p|pk|y|value)\b", text
    ):
        return "fraction"
    squared = re.search(r"(sigma|sig|err|error|sd|std)\W*(_\W*\w+\W*)?(\^|\*\*)\W*2", text)
    return "variance" if squared or re.search(r"\bvar(?!y)|var(iance)?\b", stem) else None
