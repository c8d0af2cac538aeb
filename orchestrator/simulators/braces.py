"""The checks that each parameter reaches the program, and what is said of braces that may not do what was meant."""

import re
from collections.abc import Collection, Iterator, Sequence
from difflib import get_close_matches

from orchestrator.errors import nearest
from orchestrator.inference.settings import ingredients
from orchestrator.simulators.filling import BUILT_IN, ESCAPE, Filling, Spot
from orchestrator.simulators.templates import Text


def check_texts(texts: Sequence[Text], output: Text, filling: Filling) -> list[str]:
    """Raise `ValueError` unless each parameter reaches the program. Gives the doubts that remain."""
    parameters, known = filling.parameters, BUILT_IN.keys() | filling.parameters.keys()
    spots = filling.spots(texts, known)
    missing = [name for name in parameters if all(spot.placeholder.name != name for spot in spots)]
    # A program that is given no parameter at all reads them from request.json.
    needed = [name for name in missing if name not in ingredients(parameters) and len(missing) < len(parameters)]
    doubts: list[str] = []
    for text in (*texts, output):
        doubts += _check_names(text, filling, missing)
        doubts += _check_near_misses(text, filling, missing if text.role == "template" else needed)
    reached = {spot.placeholder.name for spot in spots if not spot.problem}
    doubts += [
        _check_unsound(spot, filling, reached) for spot in spots + filling.spots([output], known) if spot.problem
    ]
    for text in texts:
        if text.role == "template" and all(spot.text is not text for spot in spots):
            raise ValueError(
                f"{text.where} has no parameter in braces, such as {{{next(iter(parameters))}}}. "
                "Add one, or list it in simulator.copy or simulator.files."
            )
    for name in needed:
        if not parameters[name].fixed:  # a fixed one may be meant for a formula
            raise ValueError(
                f"parameters.{name}: it never reaches the program. Put {{{name}}} in the command or in a template."
            )
    return doubts


def suspect_braces(text: Text, names: Collection[str]) -> list[str]:
    """A note on the first braces that look like a slip or like arithmetic, but may be the file's own."""
    known = [*names, *BUILT_IN]
    for match in re.finditer(r"(?<!\$)\{([\w.+*/^() -]+)(:[<>+\d.]*[deEfFgG])?\}", text.content):
        inside = match[1]
        arithmetic = re.search(r"[-+*/^]", inside) and any(word in names for word in re.findall(r"\w+", inside))
        if inside not in known and (arithmetic or (inside.isidentifier() and _is_slip(inside, known))):
            return [
                f"{text.at(match.start())}: {match[0]} reaches the program as it stands. "
                "Only a parameter's exact name in braces is filled, and no arithmetic is done."
            ]
    return []


def if_meant(braces: str) -> str:
    return f"If it is your own text, writing {ESCAPE}{braces[1:]} says so."


def _is_slip(word: str, known: Collection[str]) -> bool:
    return bool(get_close_matches(word.casefold(), [name.casefold() for name in known], cutoff=0.8))


def _check_names(text: Text, filling: Filling, missing: list[str]) -> Iterator[str]:
    known = [*filling.parameters, *BUILT_IN]
    for one in (one for one in filling.find(text, known) if one.name not in known):
        # A file may have braces of its own, and so may a line of code, so there only a slip is refused.
        own = text.role == "template" or one.conversion or not re.fullmatch(r"([+ ]?[\d.]*[eEfFgG])?", one.spec)
        similar = nearest(one.name, missing if own else known)
        if own and not similar:
            continue
        cure = f"Did you mean {{{similar}}}?" if similar else f"The parameters are {', '.join(filling.parameters)}."
        problem = f"{text.at(one.start)}: {{{one.name}}} is not a parameter. {cure}"
        if text.role != "output":
            raise ValueError(problem)
        yield f"{problem} {if_meant(one.text)}"


def _check_near_misses(text: Text, filling: Filling, needed: list[str]) -> Iterator[str]:
    """Braces such as { a } and {a: 1}. They are refused only for a parameter that is `needed` and has no others."""
    names = "|".join(map(re.escape, filling.parameters))
    starts = {one.start for one in filling.find(text, filling.parameters)}
    for near in re.finditer(rf"""(?<!\$)\{{ *({names}) *(=|[:;,] *[^\s{{}}:,"']*[\d.%][\w.]*)? *\}}""", text.content):
        if near.start() in starts:
            continue
        where, cure = text.at(near.start()), f"{{{near[1]}}}, or {{{near[1]}:.6g}} for a format, with no spaces."
        if near[1] in needed:
            raise ValueError(f"{where}: {near[0]} would reach the program as it stands. Write {cure}")
        if filling.rules.escapes:
            yield f"{where}: {near[0]} reaches the program as it stands. For the value write {cure} {if_meant(near[0])}"


def _check_unsound(spot: Spot, filling: Filling, reached: Collection[str]) -> str:
    """It passes only where the first release took it, and the parameter is among those `reached` by a sound one."""
    one, parameter = spot.placeholder, filling.parameters.get(spot.placeholder.name)
    problem = f"{spot.text.at(one.start)}: {spot.problem}"
    if parameter is None and spot.text.role != "argument":
        return f"{problem} As it is, it reaches the program as it stands."
    if parameter is None or parameter.fixed:
        raise ValueError(problem)
    if one.name in reached:
        fate = "it is taken for a label" if spot.filled else "it reaches the program as it stands"
        return f"{problem} As it is, {fate}, and the program must read {one.name} from its other placeholders."
    if filling.rules.all_placeholders:
        raise ValueError(problem)
    return problem  # a campaign of the first release has to go on
